package keeper

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// The descriptors that a keeper or a server is started with.
const (
	linkFD    = 3
	programFD = 4
)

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
		return filepath.Abs(path)
	}
	return os.Executable()
}

// launch runs a hidden command of program, and returns the link to it.
func launch(program *File, command, dir string, stderr io.Writer) (*exec.Cmd, *link, error) {
	ours, theirs, err := newLinkPair()
	if err != nil {
		return nil, nil, err
	}
	defer theirs.Close()
	cmd := &exec.Cmd{
		Path: fmt.Sprint("/proc/self/fd/", programFD), Args: []string{"deltafs", command, dir}, Dir: "/",
		ExtraFiles: []*os.File{theirs, program.File}, Stderr: stderr, WaitDelay: outputWait,
		// Only the process that systemd started may report to it.
		Env: slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "NOTIFY_SOCKET=") }),
		// A server hears of a terminal's signals from its keeper alone.
		SysProcAttr: &syscall.SysProcAttr{Setsid: command == ServerCommand},
	}
	// It must not keep what the caller left open, such as a lock or a pipe.
	closeInheritedOnExec()
	if err := cmd.Start(); err != nil {
		ours.close()
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err // The path means nothing to a user.
		}
		return nil, nil, os.NewSyscallError("starting the daemon", err)
	}
	return cmd, ours, nil
}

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
	// The kernel has named the process after the descriptor.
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
