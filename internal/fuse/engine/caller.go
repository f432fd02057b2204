package engine

import (
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// threadStatus is a thread's status file in /proc.
type threadStatus string

// callerStatus is empty for a thread outside this PID namespace, and when /proc belongs
// to another namespace.
func (r *request) callerStatus() threadStatus {
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return ""
	}
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.Pid))
	return threadStatus(status)
}

func (s threadStatus) field(name string) string {
	_, rest, _ := strings.Cut(string(s), "\n"+name+":\t")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

func (s threadStatus) signals(name string) uint64 {
	mask := s.field(name)
	set, _ := strconv.ParseUint(mask[max(len(mask)-16, 0):], 16, 64)
	return set
}

// survivable are the signals that do not end a process by default.
const survivable uint64 = 1<<(syscall.SIGCHLD-1) | 1<<(syscall.SIGCONT-1) | 1<<(syscall.SIGURG-1) |
	1<<(syscall.SIGWINCH-1) | 1<<(syscall.SIGSTOP-1) | 1<<(syscall.SIGTSTP-1) |
	1<<(syscall.SIGTTIN-1) | 1<<(syscall.SIGTTOU-1)

// callerDying reports whether a pending signal will end the caller, if that can be seen.
func (r *request) callerDying() (dying, known bool) {
	s := r.callerStatus()
	pending := s.signals("SigPnd") | s.signals("ShdPnd")
	return pending&^(s.signals("SigBlk")|s.signals("SigIgn")|s.signals("SigCgt")|survivable) != 0, s != ""
}

// byRoot reports whether root sent r. A kernel that can map the mount's owners leaves
// the user out of its requests.
func (r *request) byRoot() bool {
	if r.Uid != math.MaxUint32 {
		return r.Uid == 0
	}
	return strings.HasSuffix(r.callerStatus().field("Uid"), "\t0") // The last is the one for files.
}
