package integration

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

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
	if long() {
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
		deltafs(t, "publish", writeTree(t, changingTree(version)), site.Dir, "--format", format, "--name", "tree", "--version", stamp(version), "--keep", "3")
	}
	publish(0)
	site.Set(mirror.Faults{Latency: 2 * time.Millisecond})
	m := mountSource(t, site.URL, "--no-verify", "--lazy", "--keep", "1")
	deltafs(t, "prefetch", m.Dir) // The readers keep a file of it open for longer than the mirror has it.
	keeper, stable := m.Status().KeeperPID, inodeOf(t, m.Path("stable/dir/file"))
	w, stopReaders := startReaders(t, m, 3)
	// The kills spread over the time that a restart and a switch take here.
	publish(1)
	span, last := min(timed(m.KillServer)+timed(func() { m.Sync() }), 2*time.Second), 0
	for version := 2; version <= switches+1; version++ {
		publish(version)
		syncing := command(t, "sh", "-c", `until "$0" sync "$1"; do :; done`, binary, m.Dir)
		testenv.Check(t, syncing.Start())
		for range killsPerSwitch {
			time.Sleep(rand.N(span))
			last = killNextServer(t, keeper, last)
		}
		testenv.Check(t, syncing.Wait())
		if w.saw(int64(version)); m.Read("version") != stamp(version) {
			t.Fatalf("sync returned before version %d showed", version)
		}
	}
	stopReaders()
	eventually(t, "the last kill to be counted", func() bool { return m.Status().PID != last })
	if s := m.Status(); s.Restarts != 1+switches*killsPerSwitch || inodeOf(t, m.Path("stable/dir/file")) != stable {
		t.Errorf("an unchanged inode changed, or the count of restarts is wrong: %+v", s)
	}
	if long() { // Counts that kills left too high take some seconds to be found.
		m.Sync()
		eventually(t, "old generations to be removed", func() bool { return generationCount(m) == 1 })
	}
}

func generationCount(m *mount) int {
	generations, _ := filepath.Glob(filepath.Join(m.Cache, "deltafs/*/generations/*"))
	return len(generations)
}

// bulk is too large for the kernel to be given any of its end before that is read.
func bulk(version string) string { return strings.Repeat(version, 1<<20) }

func addBulky(site *plainMirror, version string) {
	site.add(version, writeTree(site.t, files{"version": version, "bulk": bulk(version)}))
}

// openUnread returns a check that the file "bulk" still has the bytes of a version, which closes it.
func openUnread(t *testing.T, dir, version string) (check func()) {
	file, err := os.Open(filepath.Join(dir, "bulk"))
	testenv.Check(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return func() {
		t.Helper()
		if data, err := io.ReadAll(file); err != nil || string(data) != bulk(version) {
			t.Errorf("the open file of version %s gave %d other bytes: %v", version, len(data), err)
		}
		testenv.Check(t, file.Close())
	}
}

func TestOpenGenerationOutlastsTakeoversAndGoesAfterwards(t *testing.T) {
	for name, flags := range map[string][]string{"whole": nil, "bounded": {"--lazy", "--cache-size", "64M"}} {
		t.Run(name, func(t *testing.T) {
			site := newPlainMirror(t)
			addBulky(site, "1")
			m := mountSource(t, mirror.New(t, site.dir).URL, append(flags, "--no-verify", "--keep", "1")...)
			deltafs(t, "prefetch", m.Dir)
			check := openUnread(t, m.Dir, "1")
			for _, version := range []string{"2", "3"} {
				addBulky(site, version)
				m.Sync()
				m.KillServer()
			}
			// The mirror cannot stand in for the cache.
			testenv.Check(t, os.Remove(filepath.Join(site.dir, "repo-1.sqfs")))
			check()
			eventually(t, "the old generation to be removed", func() bool { return generationCount(m) == 1 })
		})
	}
}

func TestReplacedLocalImageOutlastsTakeovers(t *testing.T) {
	testenv.NeedMounts(t)
	image := mksquashfs(t, writeTree(t, files{"bulk": bulk("1"), "cold/version": "1"}))
	m := mountSource(t, image)
	check := openUnread(t, m.Dir, "1")
	testenv.Check(t, os.Rename(mksquashfs(t, writeTree(t, files{"cold/version": "2"})), image))
	if m.KillServer(); m.Read("cold/version") != "1" {
		t.Error("the mount changed with no sync")
	}
	m.Sync()
	if m.KillServer(); m.Read("cold/version") != "2" {
		t.Error("the new image is not served")
	}
	check()
	keeper := m.Status().KeeperPID
	eventually(t, "the keeper to let go of the old image", func() bool {
		return !strings.Contains(finish(t, command(t, "ls", "-l", fmt.Sprintf("/proc/%d/fd", keeper))).Stdout, image+" (deleted)")
	})
}

// startHold returns once a command holds m, with a function that ends it.
// interruptSync kills a sync whose switch to a version has begun. That switch needs the
// keeper, which is suspended until resume is called.
func interruptSync(t *testing.T, m *mount, version string) (resume func()) {
	m.Read("version")
	keeper := m.Status().KeeperPID
	testenv.Check(t, syscall.Kill(keeper, syscall.SIGSTOP))
	resume = func() { _ = syscall.Kill(keeper, syscall.SIGCONT) }
	t.Cleanup(resume)
	syncing := command(t, binary, "sync", m.Dir)
	testenv.Check(t, syncing.Start())
	eventually(t, "the update to be ready", func() bool { return m.Status().Waiting == version })
	testenv.Check(t, syncing.Process.Kill())
	_ = syncing.Wait()
	return resume
}

func TestPinsAndHooksOutlastTheirServer(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	log := filepath.Join(t.TempDir(), "log")
	m := mountSource(t, site.dir, "--on-switch", "echo $DELTAFS_OLD_VERSION $DELTAFS_VERSION >>"+log)
	m.KillServer()
	deltafs(t, "reload", m.Dir)
	site.addNumbered("2")
	m.Sync()
	deltafs(t, "rollback", m.Dir)
	m.KillServer()
	if m.Sync(); !m.Status().Pinned || m.Read("version") != "1" {
		t.Error("the pin was lost")
	}
	if got := string(testenv.ReadFile(t, log)); got != "1 2\n2 1\n" {
		t.Errorf("the hook logged %q", got)
	}
}

func TestSuccessorFinishesASwitchAndItsHook(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	dir := t.TempDir()
	// The hook outlives its server, and prints afterwards.
	m := mountSource(t, site.dir, "--on-switch", binary+` reload "$DELTAFS_DIR" && echo $DELTAFS_VERSION >>`+dir+`/done`)
	site.addNumbered("2")
	resume := interruptSync(t, m, "2")
	testenv.Check(t, syscall.Kill(m.Status().PID, syscall.SIGKILL))
	resume()
	eventually(t, "the hook", func() bool {
		done, _ := os.ReadFile(filepath.Join(dir, "done"))
		return string(done) == "2\n"
	})
	if s := m.Status(); s.Version != "2" || s.Restarts != 1 || s.Reloads != 1 || s.Switches != 1 {
		t.Errorf("got %+v", s)
	}
}

func TestHookCanRollBack(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	m := mountSource(t, site.dir, "--on-switch", `[ $DELTAFS_VERSION = 1 ] || `+binary+` rollback "$DELTAFS_DIR"`)
	site.addNumbered("2")
	m.Sync()
	if s := m.Status(); s.Version != "1" || s.Switches != 2 {
		t.Errorf("got %+v", s)
	}
}

// foreground is a mount that runs with --foreground, and its log.
type foreground struct {
	*exec.Cmd
	log bytes.Buffer
}

func startInForeground(t *testing.T, m *mount, adjust ...func(*exec.Cmd)) *foreground {
	f := &foreground{Cmd: command(t, m.Program, append(m.Args(), "--foreground")...)}
	f.Stderr = &f.log
	for _, change := range adjust {
		change(f.Cmd)
	}
	testenv.Check(t, f.Start())
	eventually(t, "the mount", func() bool { return try(t, "status", m.Dir).Code == 0 })
	return f
}

func TestCrashIsLoggedAndAServerThatKeepsFailingAbortsTheMount(t *testing.T) {
	site := newPlainMirror(t)
	addBulky(site, "1")
	m := newMount(t, site.dir)
	daemon := startInForeground(t, m)
	pid := m.Status().PID
	testenv.Check(t, syscall.Kill(pid, syscall.SIGABRT))
	eventually(t, "another server", func() bool { return m.Status().PID != pid })
	s := m.Status()
	if s.Restarts != 1 || !strings.Contains(s.LastRestart, "SIGABRT") || s.KeeperPID != daemon.Process.Pid || m.Read("version") != "1" {
		t.Errorf("after a crash: %+v", s)
	}

	testenv.WriteFile(t, filepath.Join(m.Cache, "deltafs/default/state.json"), []byte("rubbish"))
	testenv.Check(t, syscall.Kill(s.PID, syscall.SIGKILL))
	eventually(t, "the server to die", func() bool { return !running(s.PID) })
	if result := finish(t, command(t, "cat", m.Path("bulk"))); result.Code != 1 {
		t.Errorf("a reader of the aborted mount exits with %d", result.Code)
	}
	_ = daemon.Wait()
	log := daemon.log.String()
	if daemon.ProcessState.ExitCode() != 1 || !strings.Contains(log, "keeps failing") || !strings.Contains(log, "state.json: damaged") || !strings.Contains(log, "goroutine ") {
		t.Errorf("%v\n%s", daemon.ProcessState, log)
	}
}

func TestKilledKeeperIsReplaced(t *testing.T) {
	site := newPlainMirror(t)
	addBulky(site, "1")
	m := mountSource(t, site.dir)
	check, held, keeper := openUnread(t, m.Dir, "1"), startShell(t, binary, "hold", m.Dir, "--", "sh"), m.Status().KeeperPID
	testenv.Check(t, syscall.Kill(keeper, syscall.SIGKILL))
	eventually(t, "another keeper", func() bool { return m.Status().KeeperPID != keeper })
	m.KillServer()
	addBulky(site, "2")
	if m.Sync(); m.Read("version") != "2" {
		t.Error("the mount does not follow")
	}
	held.expect("cat "+m.Path("version"), "1")
	check()
}

func TestUnprivilegedMountOutlivesItsServerAndStops(t *testing.T) {
	m := machineWithUser(t)
	const dir = "/mnt/home/tree"
	m.Run("%s deltafs mount %s %s --keyring %s", asUser, m.URL, dir, m.Keyring)
	testenv.Check(t, syscall.Kill(m.Status(dir).PID, syscall.SIGKILL))
	m.Exits(0, "gentoo", "%s cat %s/profiles/repo_name", asUser, dir)
	m.Run("%s deltafs reload %s", asUser, dir)
	m.Publish("2")
	m.Exits(0, "1 -> 2", "%s deltafs sync %s", asUser, dir)
	s := m.Status(dir)
	m.Exits(0, "2", `%s sh -ec 'cd %s; kill %d; while findmnt %[2]s >/dev/null; do sleep 0.02; done; cat version'`, asUser, dir, s.PID)
	eventually(t, "the daemon to end", func() bool { return !running(s.KeeperPID) })
	if s.Restarts != 1 || s.Reloads != 1 {
		t.Errorf("got %+v", s)
	}
}

func TestCrashesInASyncNeverCostTheMount(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	server := mirror.New(t, site.dir)
	m := mountSource(t, server.URL, "--no-verify")
	m.MayCrash = true
	keeper := m.Status().KeeperPID
	server.Set(mirror.Faults{Before: func(mirror.Request) {
		for _, pid := range childrenOf(keeper) {
			_ = syscall.Kill(pid, syscall.SIGABRT)
			for running(pid) {
				time.Sleep(time.Millisecond)
			}
		}
	}})
	for range 2 {
		fails(t, "ended before it answered", "sync", m.Dir)
	}
	eventually(t, "a rest", func() bool { return strings.Contains(m.Status().LastError, "background syncs wait") })
	if s := m.Status(); s.Restarts != 6 || m.Read("version") != "1" {
		t.Errorf("got %+v", s)
	}
	server.Set(mirror.Faults{})
	site.addNumbered("2")
	if m.Sync(); m.Read("version") != "2" {
		t.Error("a sync on command does not work during the rest")
	}
}
