package system

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestMountByTypeWithAnEmptyEnvironment(t *testing.T) {
	m := InstalledMachine(t)
	testenv.Tool(t, "mount.fuse")
	for _, kind := range []string{"deltafs", "fuse.deltafs"} {
		m.Run(`env -i /bin/mount -t %s %s /mnt/tree -o 'rw,noatime,nofail,_netdev,noexec,x-a=b,keyring=%s,cache="/var/cache/a,%[1]s"' <&- >&- 2>&-`, kind, m.URL, m.Keyring)
		m.ExpectVersion("/mnt/tree", "1")
		m.Exits(0, "ro,nosuid,nodev,noexec", "findmnt -no OPTIONS /mnt/tree")
		if cache := m.Status("/mnt/tree").Cache; cache != "/var/cache/a,"+kind {
			t.Errorf("the cache is %s", cache)
		}
		m.Run("umount /mnt/tree")
	}
}

func TestMountHelperExitsAsMountDoes(t *testing.T) {
	m := InstalledMachine(t)
	mount := "mount -t deltafs " + m.URL + " /mnt/tree"
	m.Exits(1, "--keyring", "%s", mount)
	m.Exits(1, `unknown option "colour"`, "%s -o no-verify,colour", mount)
	m.Exits(1, "accepts 2 arg", "mount.deltafs /mnt/tree")
	m.Exits(32, "/missing", "mount -t deltafs %s/missing /mnt/tree -o no-verify", m.Server.URL)
	m.Exits(32, "does not exist", "%s/missing -o no-verify", mount)
	m.Exits(1, "", "%s -f -o no-verify; findmnt /mnt/tree", mount)

	m.Exits(0, "hides", "touch /mnt/tree/file; %s -s -n -v -o no-verify,colour", mount)
	m.Exits(32, "already mounted", "%s -o no-verify", mount)
	m.Exits(0, "changes nothing", "%s -o remount,ro", mount)
	KillDaemon(t, m.Status("/mnt/tree"))
	m.Exits(0, "dead mount", "%s -o no-verify", mount)
	m.ExpectVersion("/mnt/tree", "1")
}

func TestMountAllTwiceMountsOnceAndThenOffline(t *testing.T) {
	m := InstalledMachine(t)
	m.Write("/etc/portage/repos.conf", m.GentooSection("deltafs"))
	m.Write("/etc/fstab", fmt.Sprintf(`# %[1]s /mnt/tree deltafs defaults 0 0
%[1]s/	/mnt/a\040tree	deltafs	defaults,nofail,keyring=%[2]s,x-systemd.mount-timeout=1h	0 0
%[3]s /mnt/tree fuse.deltafs keyring=%[2]s,cache=/var/cache/other 0 0
repos.conf /var/db/repos/gentoo deltafs defaults 0 0
`, m.URL, m.Keyring, strings.Replace(m.URL, "://", "://user:secret@", 1)))
	m.Run("mkdir '/mnt/a tree'")
	for range 2 {
		m.Run("cd /etc/portage; mount -a; cd /; mount -a")
		for _, dir := range []string{"/mnt/a tree", "/mnt/tree", GentooDir} {
			m.ExpectVersion(dir, "1")
		}
		m.Exits(1, "", "grep secret /proc/mounts")
		m.Run("umount '/mnt/a tree' /mnt/tree %s", GentooDir)
		m.Server.Set(mirror.Faults{Offline: true})
	}
}

func TestMountPointAloneIsFoundInFstab(t *testing.T) {
	m := InstalledMachine(t)
	m.Exits(2, "neither /etc/fstab nor /etc/portage/repos.conf", "deltafs mount /mnt/tree")
	m.Write("/etc/portage/repos.conf", "[other]\nlocation = /mnt/tree\nsync-type = deltafs\nsync-uri = /nowhere\n")
	m.Write("/etc/fstab", m.URL+" /mnt/tree/ deltafs noauto,keyring=/nothing,cache=/var/cache/a,limit-rate=9M\n")
	m.Exits(0, m.URL+", from /etc/fstab", "cd /mnt; deltafs mount tree --no-verify --cache /var/cache/b")
	if s := m.Status("/mnt/tree"); s.Cache != "/var/cache/b" || s.Signer != "" || !s.NextSync.IsZero() {
		t.Errorf("flags must win over fstab, and Portage must do the syncing: %+v", s)
	}
	m.ExpectUpdate("/mnt/tree", "1", "2")
}

func TestGenericOptionsOfAnFstabLineTakeEffect(t *testing.T) {
	m := InstalledMachine(t)
	m.Write("/etc/fstab", m.URL+" /mnt/tree deltafs no-verify,_netdev,x-systemd.automount,x-systemd.after=/mnt,nosymfollow,rshared,X-mount.mkdir\n")
	for _, mount := range []string{"mount", "deltafs mount"} {
		m.Exits(0, "nosymfollow shared", "rmdir /mnt/tree; %s /mnt/tree; findmnt -rno VFS-OPTIONS,PROPAGATION /mnt/tree", mount)
		m.Run("deltafs reload /mnt/tree; deltafs umount /mnt/tree")
	}
	units := m.Run("deltafs units /mnt/tree")
	for _, want := range []string{"no-verify,_netdev,", "After=mnt.mount", "mnt-tree.automount"} {
		if !strings.Contains(units, want) {
			t.Errorf("no %q in\n%s", want, units)
		}
	}
	m.Exits(2, "--password-file", "deltafs units http://me:secret@127.0.0.1/tree /mnt/tree --no-verify")
}

func TestPathsThatAreNotUTF8KeepTheirBytes(t *testing.T) {
	m := InstalledMachine(t)
	said := m.Run(`cd /mnt; odd=$(printf 'caf\351'); mkdir "$odd" "$odd/tree" "$odd/mnt"; cd "$odd"; cp "$(command -v deltafs)" .
		publish() { ./deltafs publish tree mirror --name a --version $1; }
		echo 1 >tree/version; publish 1; ./deltafs mount mirror mnt --cache cache; test -d cache
		./deltafs reload mnt; echo 2 >"tree/$odd"; publish 2; ./deltafs sync mnt; cat "mnt/$odd"
		./deltafs export mnt "$odd.sqfs"; test -s "$odd.sqfs"
		./deltafs status --json mnt; ./deltafs diff --json mnt; ./deltafs umount mnt
		./deltafs mount "$odd.sqfs" mnt; cat "mnt/$odd"; ./deltafs status --json mnt; ./deltafs umount mnt`)
	for _, want := range []string{`"dir": "/mnt/caf\udce9/mnt"`, `"cache": "/mnt/caf\udce9/cache"`, `"path": "caf\udce9"`, `/caf\udce9.sqfs"`} {
		if !strings.Contains(said, want) {
			t.Errorf("no %s in\n%s", want, said)
		}
	}
}

func TestSystemdAcceptsTheUnits(t *testing.T) {
	testenv.Tool(t, "systemd-analyze")
	m := InstalledMachine(t)
	m.Write("/etc/portage/repos.conf", m.GentooSection("deltafs"))
	m.Run(`mkdir /run/shipped /run/made; cp %s/contrib/systemd/* /run/shipped; cd /mnt
		for kind in --automount --service; do
			deltafs units %s/a%%20b 'odd dir-50%%' --output /run/made $kind --no-verify --cache 'my cache' --on-switch 'echo $A, b'
			deltafs units %s --output /run/made $kind
		done`, testenv.ModuleRoot(t), m.URL, GentooDir)
	for _, units := range []string{"/run/made/*", "/run/shipped/*mount /run/shipped/deltafs@mnt-tree.service /run/shipped/deltafs-replicate@a.service"} {
		if complaints := m.Run("systemd-analyze verify --man=no %s", units); strings.Contains(complaints, "/run/") {
			t.Error(complaints)
		}
	}
	m.Exits(0, `Options=nofail,cache="/mnt/my cache",no-verify,on-switch="echo $A, b"`, "cat /run/made/mnt-odd*.mount")
	m.Exits(0, "What=repos.conf\nWhere="+GentooDir+"\nType=deltafs\nOptions=nofail\n", "cat /run/made/var-db-repos-gentoo.mount")
	if requests := m.Server.Requests(); len(requests) > 0 {
		t.Errorf("writing units made %d requests", len(requests))
	}
}
