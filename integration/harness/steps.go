package harness

import (
	"os/exec"
	"runtime"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
)

// diskSteps are the system calls that make something durable, or change a name.
var diskSteps = []uint32{
	unix.SYS_FSYNC, unix.SYS_FDATASYNC, unix.SYS_RENAMEAT, unix.SYS_RENAMEAT2, unix.SYS_LINKAT, unix.SYS_SYMLINKAT, unix.SYS_UNLINKAT,
}

// seccompNotice and seccompAnswer are the kernel's seccomp_notif and seccomp_notif_resp.
type seccompNotice struct {
	id         uint64
	pid, flags uint32
	call       int32
	_          [60]byte
}

type seccompAnswer struct {
	id    uint64
	_     int64
	_     int32
	flags uint32
}

// StepThrough runs our own child cmd, and calls before ahead of each of its diskSteps,
// while that waits. So the binary needs no hooks. It returns the number of steps.
func StepThrough(t testing.TB, cmd *exec.Cmd, before func(step int)) (steps int) {
	t.Helper()
	started := make(chan error)
	var listener int
	var ended atomic.Bool
	go func() {
		runtime.LockOSThread() // Never unlocked: the thread, and its filter, end with the goroutine.
		var err error
		if listener, err = filterDiskSteps(); err == nil {
			err = cmd.Start()
		}
		if started <- err; err == nil {
			_ = cmd.Wait()
			ended.Store(true)
		}
	}()
	testenv.Check(t, <-started)
	defer unix.Close(listener)
	for !ended.Load() {
		var notice seccompNotice
		polled := []unix.PollFd{{Fd: int32(listener), Events: unix.POLLIN}}
		if _, _ = unix.Poll(polled, 5); polled[0].Revents&unix.POLLIN == 0 || ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_RECV, unsafe.Pointer(&notice)) != 0 {
			continue
		}
		steps++
		before(steps)
		answer := seccompAnswer{id: notice.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
		_ = ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_SEND, unsafe.Pointer(&answer)) // It fails if the child was killed.
	}
	return steps
}

func ioctl(fd int, request uintptr, argument unsafe.Pointer) unix.Errno {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(argument))
	return errno
}

// filterDiskSteps has this thread and its children report diskSteps to the returned descriptor.
func filterDiskSteps() (int, error) {
	program := []unix.SockFilter{{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}}
	for _, call := range diskSteps {
		program = append(program,
			unix.SockFilter{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: call, Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_USER_NOTIF})
	}
	program = append(program, unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW})
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_NEW_LISTENER, uintptr(unsafe.Pointer(&filter)))
	if errno != 0 {
		return 0, errno
	}
	return int(fd), nil
}
