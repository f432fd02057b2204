package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/host/mounttable"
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

// daemonsNaming returns the command lines of the processes that name a path below dir.
func daemonsNaming(dir string) (lines []string) {
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range paths {
		if line, _ := os.ReadFile(path); strings.Contains(string(line), dir) {
			lines = append(lines, strings.TrimSpace(strings.ReplaceAll(string(line), "\x00", " ")))
		}
	}
	slices.Sort(lines)
	return lines
}

func TestProcessesThatWereStartedAheadInVainEnd(t *testing.T) {
	site := newPlainMirror(t)
	site.addNumbered("1")
	m := newMount(t, site.dir)
	scratch := filepath.Dir(m.Dir)
	link := filepath.Join(t.TempDir(), "link")
	fails(t, "does not exist", "mount", site.dir, link, "--cache", m.Cache)
	eventually(t, "a failed mount to leave no process", func() bool { return daemonsNaming(scratch) == nil })

	testenv.Check(t, os.Symlink(m.Dir, link))
	want := []string{"deltafs daemon " + m.Dir, "deltafs keeper " + m.Dir}
	for _, operands := range [][]string{{site.dir, m.Dir}, {site.dir, link}, {site.dir, "--keep", "3", m.Dir}} {
		deltafs(t, slices.Concat([]string{"mount"}, operands, []string{"--cache", m.Cache})...)
		eventually(t, "one keeper and one server", func() bool { return slices.Equal(daemonsNaming(scratch), want) })
		if got := m.Read("version"); got != "1" {
			t.Errorf("%q shows version %q", operands, got)
		}
		m.Unmount()
	}
}
