package system

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// install puts a program at path as a package manager does, by renaming.
func install(t testing.TB, path string, program []byte) {
	testenv.Check(t, os.WriteFile(path+".new", program, 0o755))
	testenv.Check(t, os.Rename(path+".new", path))
}

func runs(t testing.TB, pid int, path string) bool {
	running, err := os.Stat(fmt.Sprintf("/proc/%d/exe", pid))
	testenv.Check(t, err)
	installed, err := os.Stat(path)
	return err == nil && os.SameFile(running, installed)
}

func TestReloadTakesTheInstalledBinaryUnderReaders(t *testing.T) {
	site := NewPlainMirror(t)
	site.Add(Stamp(0), WriteTree(t, ChangingTree(0)))
	m := NewMount(t, site.Dir)
	m.Program = filepath.Join(t.TempDir(), "deltafs")
	testenv.Run(t, "cp", DaemonBinary, m.Program)
	m.Start()
	w, stopReaders := StartReaders(t, m, 2)
	testenv.Run(t, "cp", "--remove-destination", DaemonBinary, m.Program)
	if m.KillServer(); runs(t, m.Status().PID, m.Program) {
		t.Error("a restart took another binary")
	}
	if said := Deltafs(t, "reload", m.Dir).Stdout; !strings.Contains(said, m.Program) || !runs(t, m.Status().PID, m.Program) {
		t.Errorf("the new binary does not serve, and reload said %q", said)
	}
	site.Add(Stamp(1), WriteTree(t, ChangingTree(1)))
	m.Sync()
	w.Saw(1)

	before := m.Status()
	for cause, program := range map[string]string{
		"exit status 3; broken": "#!/bin/sh\necho broken >&2; exit 3\n",
		"exec format error":     "rubbish",
		"protocol 9 and 1":      "#!/bin/sh\nprintf '\\11\\0\\0\\0\\0\\0\\0\\0\\0\\0\\0\\0' >&3; read _ <&3\n",
	} {
		install(t, m.Program, []byte(program))
		Fails(t, cause, "reload", m.Dir)
	}
	testenv.Check(t, os.Remove(m.Program))
	Fails(t, "no such file", "reload", m.Dir)
	if s := m.Status(); s.PID != before.PID || s.Reloads != 1 || s.Restarts != 1 {
		t.Errorf("failed reloads changed %+v to %+v", before, s)
	}
	if Deltafs(t, "reload", m.Dir, "--binary", DaemonBinary); !runs(t, m.Status().PID, DaemonBinary) {
		t.Error("the binary that was named does not serve")
	}
	stopReaders()
}

func TestReloadReadsFstabAndTheKeyringAfresh(t *testing.T) {
	m := InstalledMachine(t)
	const dir = "/mnt/tree"
	line := func(source, options string) {
		m.Write("/etc/fstab", fmt.Sprintf("%s %s deltafs cache=/var/cache/a,%s 0 0\n", source, dir, options))
	}
	line(m.URL, "interval=1h,keyring="+m.Keyring)
	m.Run("mount %s -o on-switch='touch /mnt/switched'", dir)
	second := mirror.New(t, m.Server.Dir)
	line(second.URL+"/snapshots/squashfs", "interval=0,noexec,keyring="+m.Keyring)
	m.Exits(0, "--noexec stays as it is", "deltafs reload %s", dir)
	if s := m.Status(dir); !strings.HasPrefix(s.Source, second.URL) || !s.NextSync.IsZero() {
		t.Errorf("after a reload: %+v", s)
	}
	m.ExpectUpdate(dir, "1", "2")
	m.Run("rm /mnt/switched") // An option that was not in fstab stays.
	line(second.URL+"/snapshots/squashfs", "interval=0,name=other,keyring="+m.Keyring)
	m.Exits(0, "name stays as it is", "deltafs reload %s", dir)

	pid := m.Status(dir).PID
	line(m.URL, "colour")
	m.Exits(1, `unknown option "colour", in /etc/fstab`, "deltafs reload %s", dir)
	line(m.URL, "keyring=/etc/missing.asc")
	m.Exits(1, "/etc/missing.asc", "deltafs reload --all")
	if m.Status(dir).PID != pid {
		t.Error("settings that cannot be read cost the server")
	}
	// This one fails only after the new server has taken over.
	line(m.URL, "keyring=/etc/other.asc")
	m.Run("deltafs keygen /etc/other.secret /etc/other.asc")
	m.Exits(1, "is served as before", "deltafs reload %s", dir)
	if s := m.Status(dir); !strings.HasPrefix(s.Source, second.URL) || s.Reloads != 2 {
		t.Errorf("after a failed reload: %+v", s)
	}
	m.ExpectUpdate(dir, "2", "3")

	line(m.URL, "interval=1h,keyring="+m.Keyring)
	if m.Run("mount -o remount %s", dir); m.Status(dir).Source != m.URL {
		t.Error("a remount did not reload")
	}
}

func TestReloadReadsTheLineOfAMountThatIsStillThere(t *testing.T) {
	m := InstalledMachine(t)
	lines := func(first, interval string) {
		m.Write("/etc/fstab", fmt.Sprintf("%s /mnt/first deltafs no-verify,interval=1h 0 0\n%s /mnt/tree deltafs no-verify,interval=%s 0 0\n", first, m.URL, interval))
	}
	lines(m.URL, "1h")
	m.Run("mkdir /mnt/first; mount /mnt/first; mount /mnt/tree; umount /mnt/first")
	lines("/nowhere", "0")
	m.Run("deltafs reload /mnt/tree")
	if s := m.Status("/mnt/tree"); s.Source != m.URL || !s.NextSync.IsZero() {
		t.Errorf("after a reload: %+v", s)
	}
	m.ExpectUpdate("/mnt/tree", "1", "2")
}

func TestReloadKeepsRelativePathsAndReadsReposConfAfresh(t *testing.T) {
	m := InstalledMachine(t)
	m.Write("/etc/portage/repos.conf", m.GentooSection("deltafs"))
	m.Run("mkdir /mnt/gone; cd /mnt/gone; deltafs mount ../..%s --cache ../cache --keyring ../..%s; rmdir /mnt/gone", GentooDir, m.Keyring)
	second := mirror.New(t, m.Server.Dir)
	m.Write("/etc/portage/make.conf", "GENTOO_MIRRORS="+second.URL+"\n")
	m.Run("deltafs reload %s", GentooDir)
	if s := m.Status(GentooDir); !strings.HasPrefix(s.Source, second.URL) || s.Cache != "/mnt/cache" {
		t.Errorf("after a reload: %+v", s)
	}
	m.ExpectUpdate(GentooDir, "1", "2")
}

func TestOpenFilesNeverMoveToAnotherFilesystemOfTheImage(t *testing.T) {
	m := InstalledMachine(t)
	var image []byte
	var offsets []int
	for _, content := range []string{"first", "other"} {
		offsets = append(offsets, 4096+len(image))
		image = append(image, testenv.ReadFile(t, Mksquashfs(t, WriteTree(t, Files{"file": content})))...)
	}
	m.Write("/mnt/two.img", strings.Repeat("\x00", 4096)+string(image))
	said := m.Run(`line() { echo "/mnt/two.img /mnt/tree deltafs cache=/mnt/cache,offset=$1 0 0" >/etc/fstab; }
		line %d; deltafs mount /mnt/tree; exec 3</mnt/tree/file
		line %d; deltafs reload /mnt/tree; deltafs umount --detach /mnt/tree
		deltafs mount /mnt/tree || true; cat <&3`, offsets[0], offsets[1])
	for _, want := range []string{"first", "--offset stays as it is", "in use by another"} {
		if !strings.Contains(said, want) {
			t.Errorf("no %q in\n%s", want, said)
		}
	}
}
