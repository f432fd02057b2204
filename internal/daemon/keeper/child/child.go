// Package child starts keepers and servers.
//
// Go initialises a package soon after those that it imports, and [Caller] gains only if
// that is early. So this one imports nothing that comes long after os, not even strings.
package child

import (
	"os"
	"slices"
	"strconv"
	"syscall"
)

// Role is the first argument of a child. The second names its mount, for ps.
type Role string

// The values of [Role].
const (
	Keeper Role = "keeper"
	Server Role = "daemon"
)

// The descriptors that a child is started with.
const (
	LinkFD    = 3
	programFD = 4
)

// OwnBinary is the path of this process's binary, even once that is replaced.
const OwnBinary = "/proc/self/exe"

// oPath is O_PATH, which package syscall lacks on some architectures.
const oPath = 0x200000

// OpenProgram returns a handle on a binary, which can still be run once it is replaced.
func OpenProgram(path string) (*os.File, error) { return os.OpenFile(path, oPath, 0) }

// Process is a child that has not been waited for. Its files are the caller's.
type Process struct {
	PID int
	// Link is a socket, whose other end is the child's LinkFD.
	Link *os.File
	// Output is a server's standard error. It is nil for a keeper.
	Output *os.File
}

// Start runs program. A child ends by itself if its link is closed before any message.
func Start(program *os.File, role Role, dir string) (*Process, error) {
	return start(program, role, dir, "")
}

// start makes a deputy if it is given the setting of argsVariable.
func start(program *os.File, role Role, dir, delegation string) (p *Process, err error) {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer null.Close()
	ours, theirs, err := SocketPair()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()
	p, stderr := &Process{Link: ours}, null
	if role == Server {
		if p.Output, stderr, err = os.Pipe(); err != nil {
			p.close()
			return nil, err
		}
		defer stderr.Close()
	}
	attr := &syscall.ProcAttr{
		Dir: "/", Files: []uintptr{null.Fd(), null.Fd(), stderr.Fd(), LinkFD: theirs.Fd(), programFD: program.Fd()},
		// Only the process that systemd started may report to it.
		Env: slices.DeleteFunc(os.Environ(), func(v string) bool {
			return hasPrefix(v, "NOTIFY_SOCKET=") || hasPrefix(v, argsVariable+"=")
		}),
		// A server hears of a terminal's signals from its keeper alone.
		Sys: &syscall.SysProcAttr{Setsid: role == Server},
	}
	if delegation != "" {
		attr.Dir, attr.Env = "", append(attr.Env, delegation)
		attr.Files[1], attr.Files[2] = 1, 2
	}
	// It must not keep what the caller left open, such as a lock or a pipe.
	closeInheritedOnExec()
	// Package os would first try out pidfds, with a process of its own.
	p.PID, err = syscall.ForkExec("/proc/self/fd/"+strconv.Itoa(programFD), []string{"deltafs", string(role), dir}, attr)
	if err != nil {
		p.close()
		return nil, os.NewSyscallError("starting the daemon", err)
	}
	return p, nil
}

// Settle is for a child to call once, to tidy up after its start.
func Settle() {
	_ = syscall.Close(programFD)
	// The kernel has named the process after the descriptor.
	_ = os.WriteFile("/proc/self/comm", []byte("deltafs"), 0)
}

// SocketPair returns the two ends of a link.
func SocketPair() (a, b *os.File, err error) {
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	return os.NewFile(uintptr(fds[0]), "link"), os.NewFile(uintptr(fds[1]), "link"), nil
}

func closeInheritedOnExec() {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > syscall.Stderr {
			syscall.CloseOnExec(fd)
		}
	}
}

// Discard ends a child that has been given no work, and returns once it is gone.
func (p *Process) Discard() {
	p.close()
	_ = syscall.Kill(p.PID, syscall.SIGKILL)
	_, _ = syscall.Wait4(p.PID, nil, 0, nil) // Go's signal handlers restart it.
}

func (p *Process) close() {
	_ = p.Link.Close()
	_ = p.Output.Close()
}

func hasPrefix(s, prefix string) bool { return len(s) >= len(prefix) && s[:len(prefix)] == prefix }
