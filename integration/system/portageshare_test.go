package system

import (
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func TestFixedMountSharesTheCacheOfAPortageLocation(t *testing.T) {
	m := InstalledMachine(t)
	m.Publish("2")
	m.Write("/etc/portage/repos.conf", m.GentooSection("deltafs"))
	mountFixed := func(source, dir string) {
		t.Helper()
		m.Run("mkdir -p %[2]s; deltafs mount %[1]s %[2]s --keyring %[3]s --version 1", source, dir, m.Keyring)
		m.ExpectVersion(dir, "1")
	}
	expectShared := func(dir string, want bool) {
		t.Helper()
		if a, b := m.Status(GentooDir), m.Status(dir); (a.Cache == b.Cache) != want || (a.PID == b.PID) != want {
			t.Fatalf("the location has %s, and %s has %s", a.Cache, dir, b.Cache)
		}
	}
	mountFixed(m.URL, "/mnt/before")
	m.Run("deltafs mount %s", GentooDir)
	mountFixed("mirror://gentoo/snapshots/squashfs", "/mnt/after")
	expectShared("/mnt/before", true)
	expectShared("/mnt/after", true)
	m.ExpectUpdate(GentooDir, "2", "3")

	// A mount that moves by itself must not move Portage's tree.
	m.Run("deltafs mount %s /mnt/tree --keyring %s", m.URL, m.Keyring)
	expectShared("/mnt/tree", false)

	// Nor may one that was fixed before, or one that would evict from Portage's tree.
	m.Run("deltafs umount /mnt/tree; deltafs umount --detach /mnt/after; deltafs mount %s /mnt/after --keyring %s", m.URL, m.Keyring)
	expectShared("/mnt/after", false)
	m.Run("deltafs umount /mnt/after; deltafs mount %s /mnt/tree --keyring %s --version 2 --lazy --cache-size 100M", m.URL, m.Keyring)
	expectShared("/mnt/tree", false)

	// The location keeps its cache through a new address, and so refuses a mirror that is behind.
	cache := m.Status(GentooDir).Cache
	m.Run("cp -r %s/snapshots/squashfs /mnt/behind", m.Server.Dir)
	m.ExpectUpdate(GentooDir, "3", "4")
	m.Write("/etc/portage/repos.conf", strings.Replace(m.GentooSection("deltafs"), "rsync://rsync.invalid/gentoo-portage", "/mnt/behind", 1))
	m.Exits(2, "/mnt/before uses the cache "+cache, "deltafs umount %s; deltafs mount %[1]s", GentooDir)
	m.Exits(1, "older", "deltafs umount --detach /mnt/before; deltafs mount %s", GentooDir)
}
