package daemon

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// childrenOf returns the live processes whose parent is pid.
func childrenOf(pid int) (children []int) {
	statuses, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range statuses {
		status, _ := os.ReadFile(path)
		if bytes.Contains(status, fmt.Appendf(nil, "\nPPid:\t%d\n", pid)) && !bytes.Contains(status, []byte("State:\tZ")) {
			child, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			children = append(children, child)
		}
	}
	return children
}

// killNextServer kills a server that is not the last one killed, ready or not, and returns it.
func killNextServer(t testing.TB, keeper, last int) int {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		for _, pid := range childrenOf(keeper) {
			if pid != last && syscall.Kill(pid, syscall.SIGKILL) == nil {
				return pid
			}
		}
	}
	t.Fatal("the keeper has started no server")
	return 0
}

// The long form has 1,000 kills.
func TestReadersNoticeNoKillAcrossSwitchesAndLazyFetches(t *testing.T) {
	rounds, switches := 1, 3
	if Long() {
		rounds, switches = 5, 20
	}
	for _, format := range slices.Repeat([]string{"squashdelta", "speedupdate"}, rounds) {
		t.Run(format, func(t *testing.T) {
			t.Parallel()
			killUnderReaders(t, format, switches)
		})
	}
}

func killUnderReaders(t *testing.T, format string, switches int) {
	const killsPerSwitch = 5
	site := mirror.New(t, t.TempDir())
	publish := func(version int) {
		Deltafs(t, "publish", WriteTree(t, ChangingTree(version)), site.Dir, "--format", format, "--name", "tree", "--version", Stamp(version), "--keep", "3")
	}
	publish(0)
	site.Set(mirror.Faults{Latency: 2 * time.Millisecond})
	m := MountSource(t, site.URL, "--no-verify", "--lazy", "--keep", "1")
	Deltafs(t, "prefetch", m.Dir) // The readers keep a file of it open for longer than the mirror has it.
	keeper, stable := m.Status().KeeperPID, InodeOf(t, m.Path("stable/dir/file"))
	w, stopReaders := StartReaders(t, m, 3)
	// The kills spread over the time that a restart and a switch take here.
	publish(1)
	span, last := min(Timed(m.KillServer)+Timed(func() { m.Sync() }), 2*time.Second), 0
	for version := 2; version <= switches+1; version++ {
		publish(version)
		syncing := Command(t, "sh", "-c", `until "$0" sync "$1"; do :; done`, Binary, m.Dir)
		testenv.Check(t, syncing.Start())
		for range killsPerSwitch {
			time.Sleep(rand.N(span))
			last = killNextServer(t, keeper, last)
		}
		testenv.Check(t, syncing.Wait())
		if w.Saw(int64(version)); m.Read("version") != Stamp(version) {
			t.Fatalf("sync returned before version %d showed", version)
		}
	}
	stopReaders()
	testenv.Eventually(t, "the last kill to be counted", func() bool { return m.Status().PID != last })
	if s := m.Status(); s.Restarts != 1+switches*killsPerSwitch || InodeOf(t, m.Path("stable/dir/file")) != stable {
		t.Errorf("an unchanged inode changed, or the count of restarts is wrong: %+v", s)
	}
	if Long() { // Counts that kills left too high take some seconds to be found.
		m.Sync()
		testenv.Eventually(t, "old generations to be removed", func() bool { return GenerationCount(m) == 1 })
	}
}

func TestOpenGenerationOutlastsTakeoversAndGoesAfterwards(t *testing.T) {
	for name, flags := range map[string][]string{"whole": nil, "bounded": {"--lazy", "--cache-size", "64M"}} {
		t.Run(name, func(t *testing.T) {
			site := NewPlainMirror(t)
			AddBulky(site, "1")
			m := MountSource(t, mirror.New(t, site.Dir).URL, append(flags, "--no-verify", "--keep", "1")...)
			Deltafs(t, "prefetch", m.Dir)
			check := OpenUnread(t, m.Dir, "1")
			for _, version := range []string{"2", "3"} {
				AddBulky(site, version)
				m.Sync()
				m.KillServer()
			}
			// The mirror cannot stand in for the cache.
			testenv.Check(t, os.Remove(filepath.Join(site.Dir, "repo-1.sqfs")))
			check()
			testenv.Eventually(t, "the old generation to be removed", func() bool { return GenerationCount(m) == 1 })
		})
	}
}

func TestReplacedLocalImageOutlastsTakeovers(t *testing.T) {
	testenv.NeedMounts(t)
	image := Mksquashfs(t, WriteTree(t, Files{"bulk": Bulk("1"), "cold/version": "1"}))
	m := MountSource(t, image)
	check := OpenUnread(t, m.Dir, "1")
	testenv.Check(t, os.Rename(Mksquashfs(t, WriteTree(t, Files{"cold/version": "2"})), image))
	if m.KillServer(); m.Read("cold/version") != "1" {
		t.Error("the mount changed with no sync")
	}
	m.Sync()
	if m.KillServer(); m.Read("cold/version") != "2" {
		t.Error("the new image is not served")
	}
	check()
	keeper := m.Status().KeeperPID
	testenv.Eventually(t, "the keeper to let go of the old image", func() bool {
		return !strings.Contains(Finish(t, Command(t, "ls", "-l", fmt.Sprintf("/proc/%d/fd", keeper))).Stdout, image+" (deleted)")
	})
}

// startHold returns once a command holds m, with a function that ends it.
// interruptSync kills a sync whose switch to a version has begun. That switch needs the
// keeper, which is suspended until resume is called.
func interruptSync(t *testing.T, m *Mount, version string) (resume func()) {
	m.Read("version")
	keeper := m.Status().KeeperPID
	testenv.Check(t, syscall.Kill(keeper, syscall.SIGSTOP))
	resume = func() { _ = syscall.Kill(keeper, syscall.SIGCONT) }
	t.Cleanup(resume)
	syncing := Command(t, Binary, "sync", m.Dir)
	testenv.Check(t, syncing.Start())
	testenv.Eventually(t, "the update to be ready", func() bool { return m.Status().Waiting == version })
	testenv.Check(t, syncing.Process.Kill())
	_ = syncing.Wait()
	return resume
}

func TestPinsAndHooksOutlastTheirServer(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	log := filepath.Join(t.TempDir(), "log")
	m := MountSource(t, site.Dir, "--on-switch", "echo $DELTAFS_OLD_VERSION $DELTAFS_VERSION >>"+log)
	m.KillServer()
	Deltafs(t, "reload", m.Dir)
	site.AddNumbered("2")
	m.Sync()
	Deltafs(t, "rollback", m.Dir)
	m.KillServer()
	if m.Sync(); !m.Status().Pinned || m.Read("version") != "1" {
		t.Error("the pin was lost")
	}
	if got := string(testenv.ReadFile(t, log)); got != "1 2\n2 1\n" {
		t.Errorf("the hook logged %q", got)
	}
}

func TestSuccessorFinishesASwitchAndItsHook(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	dir := t.TempDir()
	// The hook outlives its server, and prints afterwards.
	m := MountSource(t, site.Dir, "--on-switch", Binary+` reload "$DELTAFS_DIR" && echo $DELTAFS_VERSION >>`+dir+`/done`)
	site.AddNumbered("2")
	resume := interruptSync(t, m, "2")
	testenv.Check(t, syscall.Kill(m.Status().PID, syscall.SIGKILL))
	resume()
	testenv.Eventually(t, "the hook", func() bool {
		done, _ := os.ReadFile(filepath.Join(dir, "done"))
		return string(done) == "2\n"
	})
	if s := m.Status(); s.Version != "2" || s.Restarts != 1 || s.Reloads != 1 || s.Switches != 1 {
		t.Errorf("got %+v", s)
	}
}

func TestHookCanRollBack(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := MountSource(t, site.Dir, "--on-switch", `[ $DELTAFS_VERSION = 1 ] || `+Binary+` rollback "$DELTAFS_DIR"`)
	site.AddNumbered("2")
	m.Sync()
	if s := m.Status(); s.Version != "1" || s.Switches != 2 {
		t.Errorf("got %+v", s)
	}
}

func TestCrashIsLoggedAndAServerThatKeepsFailingAbortsTheMount(t *testing.T) {
	site := NewPlainMirror(t)
	AddBulky(site, "1")
	m := NewMount(t, site.Dir)
	daemon := StartInForeground(t, m)
	pid := m.Status().PID
	testenv.Check(t, syscall.Kill(pid, syscall.SIGABRT))
	testenv.Eventually(t, "another server", func() bool { return m.Status().PID != pid })
	s := m.Status()
	if s.Restarts != 1 || !strings.Contains(s.LastRestart, "SIGABRT") || s.KeeperPID != daemon.Process.Pid || m.Read("version") != "1" {
		t.Errorf("after a crash: %+v", s)
	}

	testenv.WriteFile(t, filepath.Join(m.Cache, "deltafs/default/state.json"), []byte("rubbish"))
	testenv.Check(t, syscall.Kill(s.PID, syscall.SIGKILL))
	testenv.Eventually(t, "the server to die", func() bool { return !Running(s.PID) })
	if result := Finish(t, Command(t, "cat", m.Path("bulk"))); result.Code != 1 {
		t.Errorf("a reader of the aborted mount exits with %d", result.Code)
	}
	_ = daemon.Wait()
	log := daemon.Log.String()
	if daemon.ProcessState.ExitCode() != 1 || !strings.Contains(log, "keeps failing") || !strings.Contains(log, "state.json: damaged") || !strings.Contains(log, "goroutine ") {
		t.Errorf("%v\n%s", daemon.ProcessState, log)
	}
}

func TestKilledKeeperIsReplaced(t *testing.T) {
	site := NewPlainMirror(t)
	AddBulky(site, "1")
	m := MountSource(t, site.Dir)
	check, held, keeper := OpenUnread(t, m.Dir, "1"), StartShell(t, Binary, "hold", m.Dir, "--", "sh"), m.Status().KeeperPID
	testenv.Check(t, syscall.Kill(keeper, syscall.SIGKILL))
	testenv.Eventually(t, "another keeper", func() bool { return m.Status().KeeperPID != keeper })
	m.KillServer()
	AddBulky(site, "2")
	if m.Sync(); m.Read("version") != "2" {
		t.Error("the mount does not follow")
	}
	held.Expect("cat "+m.Path("version"), "1")
	check()
}

func TestUnprivilegedMountOutlivesItsServerAndStops(t *testing.T) {
	m := MachineWithUser(t)
	const dir = "/mnt/home/tree"
	m.Run("%s deltafs mount %s %s --keyring %s", AsUser, m.URL, dir, m.Keyring)
	testenv.Check(t, syscall.Kill(m.Status(dir).PID, syscall.SIGKILL))
	m.Exits(0, "gentoo", "%s cat %s/profiles/repo_name", AsUser, dir)
	m.Run("%s deltafs reload %s", AsUser, dir)
	m.Publish("2")
	m.Exits(0, "1 -> 2", "%s deltafs sync %s", AsUser, dir)
	s := m.Status(dir)
	m.Exits(0, "2", `%s sh -ec 'cd %s; kill %d; while findmnt %[2]s >/dev/null; do sleep 0.02; done; cat version'`, AsUser, dir, s.PID)
	testenv.Eventually(t, "the daemon to end", func() bool { return !Running(s.KeeperPID) })
	if s.Restarts != 1 || s.Reloads != 1 {
		t.Errorf("got %+v", s)
	}
}

func TestCrashesInASyncNeverCostTheMount(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	server := mirror.New(t, site.Dir)
	m := MountSource(t, server.URL, "--no-verify")
	m.MayCrash = true
	keeper := m.Status().KeeperPID
	server.Set(mirror.Faults{Before: func(mirror.Request) {
		for _, pid := range childrenOf(keeper) {
			_ = syscall.Kill(pid, syscall.SIGABRT)
			for Running(pid) {
				time.Sleep(time.Millisecond)
			}
		}
	}})
	for range 2 {
		Fails(t, "ended before it answered", "sync", m.Dir)
	}
	testenv.Eventually(t, "a rest", func() bool { return strings.Contains(m.Status().LastError, "background syncs wait") })
	if s := m.Status(); s.Restarts != 6 || m.Read("version") != "1" {
		t.Errorf("got %+v", s)
	}
	server.Set(mirror.Faults{})
	site.AddNumbered("2")
	if m.Sync(); m.Read("version") != "2" {
		t.Error("a sync on command does not work during the rest")
	}
}
