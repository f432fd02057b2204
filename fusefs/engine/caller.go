package engine

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/deltafs/deltafs/fusefs/programs"
	"github.com/deltafs/deltafs/snapshot"
)

func (r *request) callerStatus() programs.Status { return programs.StatusOf(int(r.Pid)) }

func signalSet(s programs.Status, name string) uint64 {
	mask := s.Field(name)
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
	pending := signalSet(s, "SigPnd") | signalSet(s, "ShdPnd")
	return pending&^(signalSet(s, "SigBlk")|signalSet(s, "SigIgn")|signalSet(s, "SigCgt")|survivable) != 0, s != ""
}

// byRoot reports whether root sent r. A kernel that can map the mount's owners leaves
// the user out of its requests.
func (r *request) byRoot() bool {
	if r.Uid != math.MaxUint32 {
		return r.Uid == 0
	}
	return strings.HasSuffix(r.callerStatus().Field("Uid"), "\t0") // The last is the one for files.
}

// callerMay reports whether a mode gives the caller the rights in want, which are bits of one class.
func (r *request) callerMay(want snapshot.Mode, attr snapshot.Attr) bool {
	s := r.callerStatus()
	is := func(field string, id uint32) bool {
		return strings.HasSuffix(s.Field(field), "\t"+strconv.Itoa(int(id)))
	}
	switch {
	case is("Uid", 0):
		return true
	case is("Uid", attr.UID):
		want <<= 6
	case is("Gid", attr.GID) || slices.Contains(strings.Fields(s.Field("Groups")), strconv.Itoa(int(attr.GID))):
		want <<= 3
	}
	return s != "" && attr.Mode&want == want
}
