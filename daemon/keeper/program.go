package keeper

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/unixsock"
)

// Role is the first argument of a process that a mount starts. The second names the mount, for ps.
type Role string

// The values of [Role].
const (
	AsKeeper Role = "keeper"
	AsServer Role = "daemon"
)

// The descriptors that a keeper or a server is started with.
const linkFD, programFD = 3, 4

// ownBinary is the path of this process's binary, even once that is replaced.
const ownBinary = "/proc/self/exe"

// openProgram returns a handle on a binary, which can still be run once it is replaced.
func openProgram(path string) (*File, error) {
	file, err := os.OpenFile(path, unix.O_PATH, 0)
	return &File{File: file}, err
}

// installedPath returns the name under which this process was started. Links are kept
// in it, since an upgrade may point them elsewhere.
func installedPath() (string, error) {
	path, _ := exec.LookPath(os.Args[0])
	named, err := os.Stat(path)
	if running, runningErr := os.Stat(ownBinary); err == nil && runningErr == nil && os.SameFile(named, running) {
		return abspath.Of(path)
	}
	return os.Executable()
}

// launch starts program, and returns the link to it. The process ends by itself if that
// is closed before any message. Its standard error goes to output, which may be nil.
func launch(program *File, role Role, dir string, output io.Writer) (*exec.Cmd, *link, error) {
	ours, theirs, err := unixsock.ToChild()
	if err != nil {
		return nil, nil, err
	}
	defer theirs.Close()
	cmd := &exec.Cmd{
		Path: fmt.Sprint("/proc/self/fd/", programFD), Args: []string{"deltafs", string(role), dir}, Dir: "/",
		ExtraFiles: []*os.File{theirs, program.File}, Stderr: output, WaitDelay: outputWait,
		// Only the process that systemd started may report to it.
		Env: slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "NOTIFY_SOCKET=") }),
		// A server hears of a terminal's signals from its keeper alone.
		SysProcAttr: &syscall.SysProcAttr{Setsid: role == AsServer},
	}
	closeInheritedOnExec()
	if err := cmd.Start(); err != nil {
		_ = ours.Close()
		return nil, nil, os.NewSyscallError("starting the daemon", cmp.Or(errors.Unwrap(err), err))
	}
	return cmd, &link{conn: ours}, nil
}

// closeInheritedOnExec keeps from a daemon what its caller left open, such as a lock or a pipe.
func closeInheritedOnExec() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > syscall.Stderr {
			syscall.CloseOnExec(fd)
		}
	}
}

// launched is the other side of launch.
func launched() (*link, error) {
	l, err := linkOf(os.NewFile(linkFD, "link"))
	if err != nil {
		return nil, fmt.Errorf("only deltafs mount can start a daemon: %w", err)
	}
	_ = syscall.Close(programFD)
	// The kernel has named the process after that descriptor.
	_ = os.WriteFile("/proc/self/comm", []byte("deltafs"), 0)
	return l, nil
}

// onStopSignal calls stop for each signal that asks this process to end, and keeps the
// others, such as that of a lost output stream, from ending it.
func onStopSignal(stop func()) {
	stopping := []os.Signal{syscall.SIGTERM}
	for _, s := range []os.Signal{syscall.SIGINT, syscall.SIGHUP} {
		if !signal.Ignored(s) { // As under nohup.
			stopping = append(stopping, s)
		}
	}
	// Unlike signal.Ignore, this is not inherited by --on-switch commands.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, stopping...)
	go func() {
		for range signals {
			stop()
		}
	}()
}
