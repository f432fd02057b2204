package fusefs

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

var errKilled = errors.New("the reader was killed")

// caller is the thread behind a request.
type caller struct {
	// signalled is closed on any signal, harmless ones too.
	signalled <-chan struct{}
	pid       uint32
}

const killPollInterval = 50 * time.Millisecond

// await runs work, which reads v. If that may wait for the network, await gives up
// when the caller is being killed, and work goes on for whoever else needs it.
// Other signals change nothing: programs do not expect EINTR from a file.
func await[T any](who caller, v *version, work func() (T, error)) (T, error) {
	if !v.mayWait() {
		return work()
	}
	type outcome struct {
		value T
		err   error
	}
	finished := make(chan outcome, 1)
	v.use()
	go func() {
		var result outcome
		defer func() {
			if cause := recover(); cause != nil {
				result.err = fmt.Errorf("internal error: %v", cause)
			}
			v.done()
			finished <- result
		}()
		result.value, result.err = work()
	}()
	signalled := who.signalled
	var poll <-chan time.Time
	for {
		select {
		case result := <-finished:
			return result.value, result.err
		case <-signalled:
			signalled = nil // The kernel reports one signal only; a kill may follow it.
		case <-poll:
		}
		if who.dying() {
			var none T
			return none, errKilled
		}
		poll = time.After(killPollInterval)
	}
}

// survivable are the signals that do not end a process by default.
const survivable uint64 = 1<<(syscall.SIGCHLD-1) | 1<<(syscall.SIGCONT-1) | 1<<(syscall.SIGURG-1) |
	1<<(syscall.SIGWINCH-1) | 1<<(syscall.SIGSTOP-1) | 1<<(syscall.SIGTSTP-1) |
	1<<(syscall.SIGTTIN-1) | 1<<(syscall.SIGTTOU-1)

// dying reports whether a pending signal will end the caller.
func (c caller) dying() bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", c.pid))
	if err != nil {
		return false
	}
	signals := func(field string) uint64 {
		_, rest, _ := strings.Cut(string(status), "\n"+field+":\t")
		mask, _, _ := strings.Cut(rest, "\n")
		set, _ := strconv.ParseUint(mask[max(len(mask)-16, 0):], 16, 64)
		return set
	}
	pending := signals("SigPnd") | signals("ShdPnd")
	return pending&^(signals("SigBlk")|signals("SigIgn")|signals("SigCgt")|survivable) != 0
}
