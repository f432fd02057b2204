package harness

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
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

// Mount is a mount point and its cache, which last until the test ends.
type Mount struct {
	T          testing.TB
	Dir, Cache string
	// Program, Source and Flags are those of the next Start.
	Program string
	Source  string
	Flags   []string
	// MayCrash is for tests that make the server crash.
	MayCrash bool
}

// MountSource mounts source with a fresh cache and no background syncs. Flags can override both.
func MountSource(t testing.TB, source string, flags ...string) *Mount {
	t.Helper()
	m := NewMount(t, source, flags...)
	m.Start()
	return m
}

// NewMount is MountSource without the mounting.
func NewMount(t testing.TB, source string, flags ...string) *Mount {
	t.Helper()
	testenv.NeedMounts(t)
	m := &Mount{T: t, Program: DaemonBinary, Cache: t.TempDir(), Dir: t.TempDir(), Source: source, Flags: flags}
	abort := func() { _ = syscall.Unmount(m.Dir, syscall.MNT_FORCE|syscall.MNT_DETACH) }
	watchdog := time.AfterFunc(mountTimeout, abort)
	t.Cleanup(func() {
		watchdog.Stop()
		m.expectNoCrash()
		Try(t, "umount", m.Dir)
		abort()
	})
	return m
}

// Args returns the command line that mounts m.
func (m *Mount) Args() []string {
	return append([]string{"mount", m.Source, m.Dir, "--cache", m.Cache, "--interval", "0"}, m.Flags...)
}

func (m *Mount) Start() Outcome {
	m.T.Helper()
	return Succeed(m.T, m.Program, m.Args())
}

// Unmount returns once the daemon has ended.
func (m *Mount) Unmount() {
	m.T.Helper()
	Deltafs(m.T, "umount", m.Dir)
}

// Kill ends both processes of the daemon at once, and leaves the dead mount.
func (m *Mount) Kill() {
	m.T.Helper()
	KillDaemon(m.T, m.Status())
}

// KillDaemon stops the keeper and the server before it kills them, or each would replace the other.
func KillDaemon(t testing.TB, status control.Status) {
	t.Helper()
	pids := slices.DeleteFunc([]int{status.KeeperPID, status.PID}, func(pid int) bool { return pid == 0 })
	for _, pid := range pids {
		testenv.Check(t, syscall.Kill(pid, syscall.SIGSTOP))
	}
	for _, pid := range pids {
		testenv.Check(t, syscall.Kill(pid, syscall.SIGKILL))
	}
	testenv.Eventually(t, "the daemon to die", func() bool { return !slices.ContainsFunc(pids, Running) })
}

// KillServer ends the serving process with SIGKILL, and returns once another serves.
func (m *Mount) KillServer() {
	m.T.Helper()
	pid := m.Status().PID
	testenv.Check(m.T, syscall.Kill(pid, syscall.SIGKILL))
	testenv.Eventually(m.T, "another server", func() bool { return m.Status().PID != pid })
}

// expectNoCrash fails the test for a server that crashed, which its keeper would hide.
func (m *Mount) expectNoCrash() {
	entry, err := mounttable.Find(m.Dir)
	if err != nil || entry.Dead() || m.MayCrash {
		return
	}
	result, _ := control.Call(entry, control.Request{Op: control.OpStatus}, nil)
	if cause := result.Status.LastRestart; strings.Contains(cause, "exit status") {
		m.T.Errorf("%s: %s", m.Dir, cause)
	}
}

// Running reports whether any thread of a process is left, and so its descriptors.
func Running(pid int) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return err == nil && (!strings.Contains(string(status), "State:\tZ") || !strings.Contains(string(status), "Threads:\t1\n"))
}

func (m *Mount) Path(name string) string { return filepath.Join(m.Dir, name) }

func (m *Mount) Read(name string) string {
	m.T.Helper()
	return string(testenv.ReadFile(m.T, m.Path(name)))
}

func (m *Mount) Sync() delta.Report {
	m.T.Helper()
	return Decode[delta.Report](m.T, Deltafs(m.T, "sync", m.Dir, "--json").Stdout)
}

func (m *Mount) Status() control.Status {
	m.T.Helper()
	return Decode[control.Status](m.T, Deltafs(m.T, "status", m.Dir, "--json").Stdout)
}

// ExpectVersion fails the test unless that version is mounted.
func (m *Mount) ExpectVersion(version string) {
	m.T.Helper()
	if got := m.Status().Version; got != version {
		m.T.Fatalf("version %q is mounted, want %q", got, version)
	}
}

func Decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

func GenerationCount(m *Mount) int {
	generations, _ := filepath.Glob(filepath.Join(m.Cache, "deltafs/*/generations/*"))
	return len(generations)
}

// Bulk is too large for the kernel to be given any of its end before that is read.
func Bulk(version string) string { return strings.Repeat(version, 1<<20) }

func AddBulky(site *PlainMirror, version string) {
	site.Add(version, WriteTree(site.t, Files{"version": version, "bulk": Bulk(version)}))
}

// OpenUnread returns a check that the file "bulk" still has the bytes of a version, which closes it.
func OpenUnread(t *testing.T, dir, version string) (check func()) {
	file, err := os.Open(filepath.Join(dir, "bulk"))
	testenv.Check(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return func() {
		t.Helper()
		if data, err := io.ReadAll(file); err != nil || string(data) != Bulk(version) {
			t.Errorf("the open file of version %s gave %d other bytes: %v", version, len(data), err)
		}
		testenv.Check(t, file.Close())
	}
}

// Foreground is a mount that runs with --foreground, and its log.
type Foreground struct {
	*exec.Cmd
	Log bytes.Buffer
}

func StartInForeground(t *testing.T, m *Mount, adjust ...func(*exec.Cmd)) *Foreground {
	f := &Foreground{Cmd: Command(t, m.Program, append(m.Args(), "--foreground")...)}
	f.Stderr = &f.Log
	for _, change := range adjust {
		change(f.Cmd)
	}
	testenv.Check(t, f.Start())
	testenv.Eventually(t, "the mount", func() bool { return Try(t, "status", m.Dir).Code == 0 })
	return f
}

// Beside returns another mount point for m's source and cache.
func (m *Mount) Beside(flags ...string) *Mount {
	other := NewMount(m.T, m.Source, slices.Concat(m.Flags, flags)...)
	other.Cache = m.Cache
	return other
}
