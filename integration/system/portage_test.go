package system

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dustin/go-humanize"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestStockGentooMountsByItsLocationAlone(t *testing.T) {
	m := InstalledMachine(t)
	m.Write("/usr/share/portage/config/repos.conf", m.GentooSection("rsync"))
	said := m.Run("touch %s/old; deltafs mount %[1]s", GentooDir)
	for _, want := range []string{m.URL, m.Keyring, "[gentoo]", "hides", "sync-type = deltafs"} {
		if !strings.Contains(said, want) {
			t.Errorf("no word of %q in\n%s", want, said)
		}
	}
	before := m.Status(GentooDir)
	if before.Signer == "" || before.NextSync.IsZero() {
		t.Errorf("want a signed mount that syncs by itself: %+v", before)
	}
	m.ExpectUpdate(GentooDir, "1", "2")

	empty := mirror.New(t, t.TempDir())
	m.Write("/etc/portage/make.conf", fmt.Sprintf("GENTOO_MIRRORS=\"rsync://rsync.invalid/ %s/ \\\n\t%s\"\n", empty.URL, m.Server.URL))
	m.Write("/etc/portage/repos.conf/gentoo.conf", "[gentoo]\nsync-type = deltafs\n")
	m.Server.Reset()
	m.Exits(0, "first of 2 mirrors", "deltafs umount %s; deltafs mount %[1]s", GentooDir)
	after := m.Status(GentooDir)
	if requests := len(empty.Requests()) + len(m.Server.Requests()); requests > 0 || after.Cache != before.Cache || !after.NextSync.IsZero() {
		t.Errorf("want the same cache, no request and no background sync; got %d requests and %+v", requests, after)
	}
	m.ExpectUpdate(GentooDir, "2", "3")
}

func TestReposConfOfAnotherRootWithOptions(t *testing.T) {
	m := InstalledMachine(t)
	conf := "/mnt/root/etc/portage/repos.conf"
	m.Write(conf, "[local]\nlocation = /mnt/tree\nsync-type = svn\nsync-uri = "+m.URL+"\n")
	mount := "PORTAGE_CONFIGROOT=/mnt/root deltafs mount /mnt/tree"
	m.Exits(1, `sync-type "svn"`, "%s", mount)
	m.Write(conf, "[local]\nlocation = /mnt/tree\nsync-type = deltafs\nsync-uri = /a%20b\n")
	m.Exits(1, conf+", line 4", "%s", mount)
	m.Write("/mnt/root/etc/portage/make.conf", "GENTOO_MIRRORS="+m.Server.URL)
	m.Write(conf, `[local]
location = /mnt/tree
sync-type = deltafs
sync-uri = mirror://gentoo/../snapshots/squashfs
sync-deltafs-options = cache=%(PORTAGE_CONFIGROOT)scache,
  interval=2h, keyring=/nothing
`)
	m.Run("%s --keyring %s", mount, m.Keyring)
	if s := m.Status("/mnt/tree"); s.Cache != "/mnt/root/cache" || s.Signer == "" || s.NextSync.IsZero() {
		t.Errorf("want the options of repos.conf under those of the command: %+v", s)
	}
}

func TestSquashDeltaUserKeepsTheirImage(t *testing.T) {
	m := InstalledMachine(t)
	m.Write("/etc/portage/repos.conf", m.GentooSection("deltafs")+"sync-deltafs-options = cache=/var/cache/portage/squashfs\n")
	m.Run(`mkdir -p /var/cache/portage/squashfs; cd /var/cache/portage/squashfs
		cp %s/snapshots/squashfs/gentoo-1.sqfs .; ln -s gentoo-1.sqfs gentoo-current.sqfs`, m.Server.Dir)
	m.Run("deltafs mount %s", GentooDir)
	m.ExpectVersion(GentooDir, "1")
	if fetched := m.Server.Bytes("*.sqfs"); fetched > 0 {
		t.Errorf("%d bytes of the image were fetched again", fetched)
	}
}

func TestSyncModuleTellsPortageWhetherTheTreeChanged(t *testing.T) {
	testenv.Tool(t, "python3")
	m := InstalledMachine(t)
	m.Write("/etc/portage/repos.conf", m.GentooSection("deltafs"))
	root := testenv.ModuleRoot(t)
	expect := func(function, want string) {
		t.Helper()
		m.Exits(0, "returned "+want, "python3 -B %s %s %s %s",
			filepath.Join(root, "integration/testdata/call_sync_module.py"), filepath.Join(root, "contrib/portage"), function, GentooDir)
	}
	expect("retrieve_head", "(1, False)")
	expect("sync", "(0, True)")
	expect("sync", "(0, False)")
	m.Publish("2")
	expect("sync", "(0, True)")
	m.ExpectVersion(GentooDir, "2")
	m.Server.Set(mirror.Faults{Status: 404})
	expect("sync", "(1, False)")
	m.Server.Reset()
	expect("retrieve_head", "(0, '2')")
	if len(m.Server.Requests()) > 0 {
		t.Error("retrieve_head used the network")
	}
}

func TestPortageLocationChangesOnlyOnASyncUnderItsPresentSettings(t *testing.T) {
	python, root := testenv.Tool(t, "python3"), testenv.ModuleRoot(t)
	m := InstalledMachine(t)
	call := fmt.Sprintf("%s -B %s/integration/testdata/call_sync_module.py %[2]s/contrib/portage %%s %s", python, root, GentooDir)
	section := m.GentooSection("deltafs")
	m.Write("/etc/portage/repos.conf", section)
	m.Run("deltafs mount %s; deltafs keygen /etc/new.secret /etc/new.asc", GentooDir)
	m.Publish("2")

	m.Write("/etc/portage/make.conf", "GENTOO_MIRRORS="+mirror.New(t, m.Server.Dir).URL)
	m.Run("deltafs reload --all")
	m.ExpectVersion(GentooDir, "1")
	for _, keyring := range []string{"/etc/missing.asc", "/etc/new.asc"} {
		m.Write("/etc/portage/repos.conf", strings.Replace(section, m.Keyring, keyring, 1))
		m.Exits(0, "returned (1, False)", call, "sync")
		m.ExpectVersion(GentooDir, "1")
	}
	m.Write("/etc/portage/repos.conf", section+"sync-deltafs-options = noexec\n")
	m.Exits(0, "warning: --noexec stays as it is", call, "sync")
	m.ExpectVersion(GentooDir, "2")

	m.Write("/mnt/commit/metadata/timestamp.commit", "20150c77 1736419688 2025-01-09T10:48:08Z\n")
	m.Run("deltafs publish /mnt/commit /mnt/commits --name gentoo --version 1; umount %s; deltafs mount /mnt/commits %[1]s", GentooDir)
	m.Exits(0, "returned (0, '20150c77')", call, "retrieve_head")
}

// These are the manual's steps: a check that leaves the old tree alone, and then the move.
func TestCheckedSourceMountsFromFstabWithNoNetwork(t *testing.T) {
	m := InstalledMachine(t)
	m.Write("/usr/share/portage/config/repos.conf", m.GentooSection("rsync"))
	m.Write("/etc/portage/make.conf", "")
	m.Write("/etc/portage/make.profile/make.defaults", "GENTOO_MIRRORS="+m.Server.URL+"/bare")
	m.Run("touch %s/old", GentooDir)
	m.Exits(1, "/bare/snapshots/squashfs/sha512sum.txt", "deltafs mount %s --interval 0", GentooDir)
	m.Write("/etc/portage/make.profile/make.defaults", "GENTOO_MIRRORS="+m.Server.URL)
	m.Run("deltafs mount %s --interval 0; test -e %[1]s/version; umount %[1]s; test -e %[1]s/old", GentooDir)

	m.Server.Set(mirror.Faults{Offline: true})
	m.Write("/etc/portage/repos.conf/zz-deltafs.conf", "[gentoo]\nsync-type = deltafs\n")
	m.Write("/etc/fstab", "repos.conf "+GentooDir+" deltafs nofail 0 0\n")
	m.Run("mv %s %[1]s.rsync; mkdir %[1]s; mount %[1]s", GentooDir)
	m.ExpectVersion(GentooDir, "1")
}

func TestSyncModuleUnderCronFollowsChangedSettings(t *testing.T) {
	python, root := testenv.Tool(t, "python3"), testenv.ModuleRoot(t)
	m := InstalledMachine(t)
	m.Write("/etc/portage/repos.conf", m.GentooSection("deltafs"))
	m.Run("mv /usr/bin/deltafs /usr/local/bin/; rm /sbin/mount.deltafs")
	sync := fmt.Sprintf("PATH=/usr/bin:/bin %s -B %s/integration/testdata/call_sync_module.py %[2]s/contrib/portage sync %s", python, root, GentooDir)
	m.Exits(0, "returned (0, True)", "%s", sync)

	m.Publish("2")
	m.Server.Set(mirror.Faults{Status: 404})
	other := mirror.New(t, m.Server.Dir)
	m.Write("/etc/portage/make.conf", "GENTOO_MIRRORS="+other.URL)
	said := m.Run("%s", sync)
	m.ExpectVersion(GentooDir, "2")
	status := m.Status(GentooDir)
	update := fmt.Sprintf("Updated from 1 to 2: %s bytes fetched, %s reused", humanize.Comma(status.BytesFetched), humanize.Comma(status.BytesReused))
	if !strings.Contains(said, "returned (0, True)") || !strings.Contains(said, update) || !strings.HasPrefix(status.Mirror, other.URL) {
		t.Errorf("the status is %+v, and the module said\n%s", status, said)
	}
}

func TestProxyOfMakeConfServesAMountAtBoot(t *testing.T) {
	m := InstalledMachine(t)
	m.Write("/etc/portage/repos.conf", m.GentooSection("deltafs"))
	// The mirror answers a proxy's requests as its own. Loopback addresses bypass proxies.
	m.Write("/etc/portage/make.conf", "GENTOO_MIRRORS=http://mirror.localhost\nhttp_proxy="+m.Server.URL)
	m.Write("/etc/fstab", "repos.conf "+GentooDir+" deltafs nofail 0 0\n")
	m.Run("env -i /bin/mount %s", GentooDir)
	m.ExpectUpdate(GentooDir, "1", "2")
}
