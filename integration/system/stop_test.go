package system

import (
	"errors"
	"os"
	"os/exec"
	ossignal "os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func awaitDetached(t *testing.T, dir string) {
	t.Helper()
	testenv.Eventually(t, "the mount to be detached", func() bool {
		_, err := mounttable.Find(dir)
		return errors.Is(err, mounttable.ErrNotMounted)
	})
}

func bind(t *testing.T, source string) string {
	dir := t.TempDir()
	testenv.Check(t, syscall.Mount(source, dir, "", syscall.MS_BIND, ""))
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	return dir
}

func TestStoppedMountServesItsUsersAndThenEnds(t *testing.T) {
	site := NewPlainMirror(t)
	AddBulky(site, "1")
	m := MountSource(t, site.Dir)
	check, s := OpenUnread(t, m.Dir, "1"), m.Status()
	bound := &Mount{T: t, Dir: bind(t, m.Dir)}
	testenv.Check(t, syscall.Kill(s.PID, syscall.SIGTERM))
	awaitDetached(t, m.Dir)
	bound.KillServer()
	if s := bound.Status(); !s.Stopped || s.Dir != bound.Dir {
		t.Errorf("got %+v", s)
	}
	Fails(t, "was stopped", "sync", bound.Dir)
	Fails(t, "mount it again", "reload", bound.Dir)
	testenv.Check(t, syscall.Unmount(bound.Dir, syscall.MNT_DETACH))
	check()
	testenv.Eventually(t, "the daemon to end", func() bool { return !Running(s.KeeperPID) })
}

func TestMountingAgainAdoptsWhatIsStillInUse(t *testing.T) {
	site := NewPlainMirror(t)
	AddBulky(site, "1")
	m := MountSource(t, site.Dir, "--keep", "1")
	check, bound, old := OpenUnread(t, m.Dir, "1"), bind(t, m.Dir), m.Status()
	testenv.Check(t, syscall.Kill(old.KeeperPID, syscall.SIGTERM))
	awaitDetached(t, m.Dir)

	// A mount that fails after it has adopted the old one must not take that with it.
	failing := NewMount(t, site.Dir, "--cache", m.Cache, "--keyring", filepath.Join(site.Dir, "sha512sum.txt"))
	Fails(t, "sha512sum.txt", failing.Args()...)
	if s := (&Mount{T: t, Dir: bound}).Status(); !s.Stopped || s.Version != "1" {
		t.Errorf("after a failed mount: %+v", s)
	}

	m.Start()
	testenv.Eventually(t, "the old keeper to end", func() bool { return !Running(old.KeeperPID) })
	AddBulky(site, "2")
	m.Sync()
	if m.KillServer(); m.Read("version") != "2" || string(testenv.ReadFile(t, filepath.Join(bound, "version"))) != "2" {
		t.Error("the new mount and the bind mount of the old one must both follow")
	}
	check()
	testenv.Check(t, syscall.Unmount(bound, syscall.MNT_DETACH))
	testenv.Eventually(t, "the old generation to be removed", func() bool { return GenerationCount(m) == 1 })
	keeper := m.Status().KeeperPID
	m.Unmount()
	testenv.Eventually(t, "the daemon to end", func() bool { return !Running(keeper) })
}

func TestNoSignalToAForegroundMountBreaksItsUsers(t *testing.T) {
	site := NewPlainMirror(t)
	AddBulky(site, "1")
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGHUP, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			m := NewMount(t, site.Dir)
			if signal == syscall.SIGHUP && ossignal.Ignored(signal) {
				t.Skip("the tests run under nohup")
			}
			daemon := StartInForeground(t, m, func(cmd *exec.Cmd) { cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} })
			check := OpenUnread(t, m.Dir, "1")
			testenv.Check(t, syscall.Kill(-daemon.Process.Pid, signal))
			if err := daemon.Wait(); signal != syscall.SIGKILL && (err != nil || !strings.Contains(daemon.Log.String(), "mounted repo 1")) {
				t.Errorf("%v\n%s", err, &daemon.Log)
			}
			awaitDetached(t, m.Dir)
			check()
			testenv.Eventually(t, "the cache to be free", func() bool { return Try(t, "sync", site.Dir, "--cache", m.Cache).Code == 0 })
		})
	}
}

func TestLostOutputAndStraySignalsChangeNothing(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := NewMount(t, site.Dir)
	reader, writer, err := os.Pipe()
	testenv.Check(t, errors.Join(err, reader.Close()))
	defer writer.Close()
	daemon := StartInForeground(t, m, func(cmd *exec.Cmd) { cmd.Stdout, cmd.Stderr = writer, writer })
	before := m.Status()
	for _, signal := range []syscall.Signal{syscall.SIGPIPE, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM} {
		testenv.Check(t, errors.Join(syscall.Kill(before.PID, signal), syscall.Kill(before.KeeperPID, signal)))
	}
	site.AddNumbered("2")
	if m.Sync(); m.Status().PID != before.PID || m.Read("version") != "2" {
		t.Errorf("got %+v", m.Status())
	}
	m.Unmount()
	testenv.Check(t, daemon.Wait())
}

func TestMovedMountIsFollowedAndStoppedWhereItIs(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m, moved := MountSource(t, site.Dir), NewMount(t, site.Dir)
	testenv.Check(t, syscall.Mount(m.Dir, moved.Dir, "", syscall.MS_MOVE, ""))
	testenv.Check(t, syscall.Mount("tmpfs", m.Dir, "tmpfs", 0, ""))
	testenv.WriteFile(t, m.Path("stranger"), []byte("stays"))
	s := moved.Status()
	if s.Dir != moved.Dir {
		t.Errorf("status names %s", s.Dir)
	}
	testenv.Check(t, syscall.Kill(s.PID, syscall.SIGTERM))
	if awaitDetached(t, moved.Dir); m.Read("stranger") != "stays" {
		t.Error("the mount on the old place was removed")
	}
}

func TestSlowDaemonIsNotTakenForADeadOne(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir)
	pid := m.Status().PID
	testenv.Check(t, syscall.Kill(pid, syscall.SIGSTOP))
	result := Try(t, m.Args()...)
	testenv.Check(t, syscall.Kill(pid, syscall.SIGCONT))
	if !strings.Contains(result.Stderr, "already mounted") || m.Read("version") != "1" {
		t.Errorf("got %+v", result)
	}
}

func TestMountingOverADeadMountNamesItsBindMounts(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir)
	bound := bind(t, m.Dir)
	m.Kill()
	if said := m.Start().Stderr; !strings.Contains(said, bound) {
		t.Errorf("mounting said %q", said)
	}
}

func TestSyncNamesTheInnerMountsThatASwitchDetaches(t *testing.T) {
	site := NewPlainMirror(t)
	site.Add("1", WriteTree(t, Files{"etc/changed": "1", "etc/same": "same"}))
	m, mine := MountSource(t, site.Dir), WriteTree(t, Files{"file": "mine"})
	for _, name := range []string{"etc/changed", "etc/same"} {
		testenv.Check(t, syscall.Mount(filepath.Join(mine, "file"), m.Path(name), "", syscall.MS_BIND, ""))
	}
	site.Add("2", WriteTree(t, Files{"etc/changed": "2", "etc/same": "same"}))
	said := Deltafs(t, "sync", m.Dir).Stderr
	if !strings.Contains(said, m.Path("etc/changed")) || strings.Contains(said, "same") || m.Read("etc/same") != "mine" {
		t.Errorf("sync said %q", said)
	}
}

func TestUsersWhoAreEachRootOfANamespaceBothMount(t *testing.T) {
	m := MachineWithUser(t)
	if m.Try("%s unshare -Urm true", AsUser).Code != 0 {
		t.Skip("this kernel gives users no namespaces")
	}
	m.Exits(0, "11", `cp /usr/bin/deltafs /mnt/deltafs; mount -t tmpfs tmpfs /tmp; cd /tmp
		as() { setpriv --reuid $1 --regid $1 --clear-groups unshare -Urm sh -ec "mkdir -p $1/tree; /mnt/deltafs mount %s $1/tree --cache $1/cache --no-verify 2>/dev/null
			trap '/mnt/deltafs umount $1/tree' EXIT; /mnt/deltafs sync $1/tree >/dev/null; test -d deltafs-$1; cat $1/tree/version"; }
		as 2001; as 2002`, m.URL)
}

func TestAdoptedMountThatEndsDuringTheFirstSyncIsForgotten(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	old := MountSource(t, site.Dir, "--keep", "1")
	bound := bind(t, old.Dir)
	testenv.Check(t, syscall.Unmount(old.Dir, 0))
	// Another source makes the new mount wait for a sync.
	server := mirror.New(t, site.Dir)
	server.Set(mirror.Faults{Times: 1, Latency: time.Second, Before: func(mirror.Request) { _ = syscall.Unmount(bound, 0) }})
	m := MountSource(t, server.URL, "--no-verify", "--keep", "1", "--cache", old.Cache)
	site.AddNumbered("2")
	m.Sync()
	m.ExpectVersion("2")
	testenv.Eventually(t, "the old generation to be removed", func() bool { return GenerationCount(old) == 1 })
}
