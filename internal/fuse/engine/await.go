package engine

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	killPollInterval = 50 * time.Millisecond
	// strangerPatience is how long a caller whose signals cannot be seen waits after one.
	strangerPatience = 2 * time.Second
)

// await runs work, which reads v. If that may wait for the network, await gives up
// when the caller is being killed, and work goes on for whoever else needs it.
// Other signals change nothing: programs do not expect EINTR from a file.
func await[T any](r *request, v *version, work func() (T, error)) (T, error) {
	if !v.mayWait() {
		return work()
	}
	type result struct {
		value T
		err   error
	}
	finished := make(chan result, 1)
	v.use()
	go func() {
		var got result
		defer func() {
			if cause := recover(); cause != nil {
				got.err = fmt.Errorf("internal error: %v", cause)
			}
			v.done()
			finished <- got
		}()
		got.value, got.err = work()
	}()
	poll := time.NewTicker(killPollInterval)
	defer poll.Stop()
	for sinceSignal := time.Duration(0); ; {
		select {
		case got := <-finished:
			return got.value, got.err
		case <-poll.C:
		}
		// The kernel reports one signal only; a kill may follow it.
		if r.slot.signalled.Load() != r.Unique {
			continue
		}
		sinceSignal += killPollInterval
		if dying, known := isDying(r.Pid); dying || !known && sinceSignal >= strangerPatience {
			var none T
			return none, errKilled
		}
	}
}

// survivable are the signals that do not end a process by default.
const survivable uint64 = 1<<(syscall.SIGCHLD-1) | 1<<(syscall.SIGCONT-1) | 1<<(syscall.SIGURG-1) |
	1<<(syscall.SIGWINCH-1) | 1<<(syscall.SIGSTOP-1) | 1<<(syscall.SIGTSTP-1) |
	1<<(syscall.SIGTTIN-1) | 1<<(syscall.SIGTTOU-1)

// isDying reports whether a pending signal will end a thread. That is not known of one
// outside this PID namespace, or when /proc belongs to another.
func isDying(pid uint32) (dying, known bool) {
	self, _ := os.Readlink("/proc/self")
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil || self != strconv.Itoa(os.Getpid()) {
		return false, false
	}
	signals := func(field string) uint64 {
		_, rest, _ := strings.Cut(string(status), "\n"+field+":\t")
		mask, _, _ := strings.Cut(rest, "\n")
		set, _ := strconv.ParseUint(mask[max(len(mask)-16, 0):], 16, 64)
		return set
	}
	pending := signals("SigPnd") | signals("ShdPnd")
	return pending&^(signals("SigBlk")|signals("SigIgn")|signals("SigCgt")|survivable) != 0, true
}
