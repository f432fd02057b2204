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

	// Another source takes no cache that a fixed mount needs.
	m.Run("deltafs umount %s; deltafs umount /mnt/after; cp -r %s/snapshots/squashfs /mnt/other", GentooDir, m.Server.Dir)
	m.Write("/etc/portage/repos.conf", strings.Replace(m.GentooSection("deltafs"), "rsync://rsync.invalid/gentoo-portage", "/mnt/other", 1))
	for range 2 {
		m.Run("deltafs mount %s", GentooDir)
		expectShared("/mnt/before", false)
		m.Run("deltafs umount %s; deltafs cache prune", GentooDir)
	}
	m.Exits(0, "/mnt/other", "deltafs umount /mnt/before; deltafs cache")
	m.Server.Reset()
	if mountFixed(m.URL, "/mnt/before"); m.Server.Bytes("*.sq*") > 0 {
		t.Error("the fixed mount has lost its cache")
	}
}
