package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
)

// mountTimeout aborts a mount, and with it every call that hangs on it.
var mountTimeout = patience(8 * time.Minute)

// mount is a mount point and its cache, which last until the test ends.
type mount struct {
	t          testing.TB
	Dir, Cache string
	// Program, Source and Flags are those of the next Start.
	Program string
	Source  string
	Flags   []string
	// MayCrash is for tests that make the server crash.
	MayCrash bool
}

// mountSource mounts source with a fresh cache and no background syncs. Flags can override both.
func mountSource(t testing.TB, source string, flags ...string) *mount {
	t.Helper()
	m := newMount(t, source, flags...)
	m.Start()
	return m
}

// newMount is mountSource without the mounting.
func newMount(t testing.TB, source string, flags ...string) *mount {
	t.Helper()
	testenv.NeedMounts(t)
	m := &mount{t: t, Program: daemonBinary, Cache: t.TempDir(), Dir: t.TempDir(), Source: source, Flags: flags}
	abort := func() { _ = syscall.Unmount(m.Dir, syscall.MNT_FORCE|syscall.MNT_DETACH) }
	watchdog := time.AfterFunc(mountTimeout, abort)
	t.Cleanup(func() {
		watchdog.Stop()
		m.expectNoCrash()
		try(t, "umount", m.Dir)
		abort()
	})
	return m
}

// Args returns the command line that mounts m.
func (m *mount) Args() []string {
	return append([]string{"mount", m.Source, m.Dir, "--cache", m.Cache, "--interval", "0"}, m.Flags...)
}

func (m *mount) Start() outcome {
	m.t.Helper()
	return succeed(m.t, m.Program, m.Args())
}

// Unmount returns once the daemon has ended.
func (m *mount) Unmount() {
	m.t.Helper()
	deltafs(m.t, "umount", m.Dir)
}

// Kill ends both processes of the daemon at once, and leaves the dead mount.
func (m *mount) Kill() {
	m.t.Helper()
	killDaemon(m.t, m.Status())
}

// killDaemon stops the keeper and the server before it kills them, or each would replace the other.
func killDaemon(t testing.TB, status control.Status) {
	t.Helper()
	pids := slices.DeleteFunc([]int{status.KeeperPID, status.PID}, func(pid int) bool { return pid == 0 })
	for _, pid := range pids {
		testenv.Check(t, syscall.Kill(pid, syscall.SIGSTOP))
	}
	for _, pid := range pids {
		testenv.Check(t, syscall.Kill(pid, syscall.SIGKILL))
	}
	eventually(t, "the daemon to die", func() bool { return !slices.ContainsFunc(pids, running) })
}

// KillServer ends the serving process with SIGKILL, and returns once another serves.
func (m *mount) KillServer() {
	m.t.Helper()
	pid := m.Status().PID
	testenv.Check(m.t, syscall.Kill(pid, syscall.SIGKILL))
	eventually(m.t, "another server", func() bool { return m.Status().PID != pid })
}

// expectNoCrash fails the test for a server that crashed, which its keeper would hide.
func (m *mount) expectNoCrash() {
	entry, err := mounttable.Find(m.Dir)
	if err != nil || entry.Dead() || m.MayCrash {
		return
	}
	result, _ := control.Call(entry, control.Request{Op: control.OpStatus}, nil)
	if cause := result.Status.LastRestart; strings.Contains(cause, "exit status") {
		m.t.Errorf("%s: %s", m.Dir, cause)
	}
}

// running reports whether any thread of a process is left, and so its descriptors.
func running(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err == nil && (!strings.Contains(string(status), "State:\tZ") || !strings.Contains(string(status), "Threads:\t1\n"))
}

func (m *mount) Path(name string) string { return filepath.Join(m.Dir, name) }

func (m *mount) Read(name string) string {
	m.t.Helper()
	return string(testenv.ReadFile(m.t, m.Path(name)))
}

func (m *mount) Sync() delta.Report {
	m.t.Helper()
	return decode[delta.Report](m.t, deltafs(m.t, "sync", m.Dir, "--json").Stdout)
}

func (m *mount) Status() control.Status {
	m.t.Helper()
	return decode[control.Status](m.t, deltafs(m.t, "status", m.Dir, "--json").Stdout)
}

// ExpectVersion fails the test unless that version is mounted.
func (m *mount) ExpectVersion(version string) {
	m.t.Helper()
	if got := m.Status().Version; got != version {
		m.t.Fatalf("version %q is mounted, want %q", got, version)
	}
}

func decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

// daemonsNaming returns the ids of the processes that name a path below dir, by command line.
func daemonsNaming(dir string) map[string]int {
	found := map[string]int{}
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range paths {
		if data, _ := os.ReadFile(path); strings.Contains(string(data), dir) {
			line := strings.TrimSpace(strings.ReplaceAll(string(data), "\x00", " "))
			for found[line] != 0 {
				line += " again"
			}
			found[line], _ = strconv.Atoi(filepath.Base(filepath.Dir(path)))
		}
	}
	return found
}

func TestMountLeavesOneKeeperAndOneServerOrNone(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	m := newMount(t, site.dir)
	scratch := filepath.Dir(m.Dir)
	link := filepath.Join(t.TempDir(), "link")
	fails(t, "does not exist", "mount", site.dir, link, "--cache", m.Cache)
	eventually(t, "a failed mount to leave no process", func() bool { return len(daemonsNaming(scratch)) == 0 })

	testenv.Check(t, os.Symlink(m.Dir, link))
	want := []string{"deltafs daemon " + m.Dir, "deltafs keeper " + m.Dir}
	for _, operands := range [][]string{{site.dir, m.Dir}, {site.dir, link}, {site.dir, "--keep", "3", m.Dir}} {
		deltafs(t, slices.Concat([]string{"mount"}, operands, []string{"--cache", m.Cache})...)
		eventually(t, "one keeper and one server", func() bool { return slices.Equal(slices.Sorted(maps.Keys(daemonsNaming(scratch))), want) })
		if cwd, _ := os.Readlink(fmt.Sprintf("/proc/%d/cwd", m.Status().KeeperPID)); cwd != "/" {
			t.Errorf("the keeper of %q holds on to %q", operands, cwd)
		}
		if got := m.Read("version"); got != "1" {
			t.Errorf("%q shows version %q", operands, got)
		}
		m.Unmount()
	}
}

func TestMountThatIsEndedWhileItWaitsLeavesNothing(t *testing.T) {
	asked := make(chan struct{}, 1)
	silent := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		select {
		case asked <- struct{}{}:
		default:
		}
		<-r.Context().Done()
	}))
	defer silent.Close()
	for name, c := range map[string]struct {
		signal syscall.Signal
		keeper bool
		code   int
		says   string
	}{
		"interrupt":        {syscall.SIGINT, false, 1, "canceled"},
		"kill the command": {syscall.SIGKILL, false, -1, ""},
		"kill the keeper":  {syscall.SIGKILL, true, 1, "the daemon ended before it answered"},
	} {
		m := newMount(t, silent.URL, "--no-verify")
		var said strings.Builder
		cmd := command(t, m.Program, m.Args()...)
		cmd.Stderr = &said
		testenv.Check(t, cmd.Start())
		<-asked
		pid := cmd.Process.Pid
		if c.keeper {
			pid = daemonsNaming(m.Dir)["deltafs keeper "+m.Dir]
		}
		if pid == 0 {
			t.Fatal("there is no keeper")
		}
		testenv.Check(t, syscall.Kill(pid, c.signal))
		if _ = cmd.Wait(); cmd.ProcessState.ExitCode() != c.code || !strings.Contains(said.String(), c.says) {
			t.Errorf("%s: %v, and it said %q", name, cmd.ProcessState, said.String())
		}
		eventually(t, "its processes to end", func() bool { return len(daemonsNaming(m.Dir)) == 0 })
		if _, err := mounttable.Find(m.Dir); err == nil {
			t.Errorf("%s leaves a mount", name)
		}
		select {
		case <-asked:
		default:
		}
	}
}
