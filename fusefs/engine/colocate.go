package engine

import (
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/fusefs/programs"
)

const (
	// streakToColocate is how many quick requests in a row one thread must send.
	streakToColocate = 16
	// requestsPerPin is how often the worker looks where that thread runs.
	requestsPerPin = 256
)

// colocation puts a worker on the processor of a caller that sends one quick request after
// another. They then take turns there, which takes half the time of waking a processor for
// each answer. The worker gets the idle policy, since the scheduler would otherwise move the
// caller to an idle processor. [workers.standBy] ends all this once requests stop, so a
// worker that others keep from running has its priority back within 2 ms.
type colocation struct {
	// thread is that of the worker, or zero.
	thread atomic.Int32
}

// scheduling is what the server's threads have as a rule.
type scheduling struct {
	attr unix.SchedAttr
	cpus unix.CPUSet
}

var idlePolicy = unix.SchedAttr{Policy: unix.SCHED_IDLE}

// usualScheduling is nil if a thread could not return from the idle policy, which takes
// CAP_SYS_NICE, and if the administrator has chosen another policy.
var usualScheduling = sync.OnceValue(func() *scheduling {
	found := make(chan *scheduling)
	go func() {
		runtime.LockOSThread() // The thread ends with this goroutine.
		usual := &scheduling{}
		attr, err := unix.SchedGetAttr(0, 0)
		if err == nil && attr.Policy == unix.SCHED_NORMAL && unix.SchedGetaffinity(0, &usual.cpus) == nil && usual.cpus.Count() > 1 {
			usual.attr.Nice = attr.Nice
			if unix.SchedSetAttr(0, &idlePolicy, 0) == nil && usual.restore(0) == nil {
				found <- usual
			}
		}
		close(found)
	}()
	return <-found
})

func (s *scheduling) restore(thread int) error {
	_ = unix.SchedSetaffinity(thread, &s.cpus)
	return unix.SchedSetAttr(thread, &s.attr, 0)
}

// streak is a run of quick requests from one thread to one worker.
type streak struct {
	caller uint32
	length int
	// thread is the worker's while it is colocated, and else zero.
	thread int32
}

// follow is called by a worker that has answered r.
func (c *colocation) follow(r *request) {
	s := &r.streak
	if r.slow || r.Pid != s.caller || s.thread != 0 && c.thread.Load() != s.thread {
		c.leave(s)
	}
	if s.caller, s.length = r.Pid, s.length+1; s.length%requestsPerPin != streakToColocate {
		return
	}
	usual := usualScheduling()
	if usual == nil {
		return
	}
	cpu, known := programs.ProcessorOf(int(r.Pid))
	if !known || !usual.cpus.IsSet(cpu) {
		return
	}
	if s.thread == 0 {
		runtime.LockOSThread() // No other goroutine may run at its priority, nor a new thread inherit that.
		if s.thread = int32(unix.Gettid()); !c.thread.CompareAndSwap(0, s.thread) {
			c.leave(s)
			return
		}
	}
	var only unix.CPUSet
	only.Set(cpu)
	_ = unix.SchedSetaffinity(0, &only)
	_ = unix.SchedSetAttr(0, &idlePolicy, 0)
}

// leave is called by the worker itself, and ends its streak.
func (c *colocation) leave(s *streak) {
	if s.thread != 0 {
		_ = usualScheduling().restore(0)
		c.thread.CompareAndSwap(s.thread, 0)
		runtime.UnlockOSThread()
	}
	*s = streak{}
}

// end frees the worker, which may be unable to run.
func (c *colocation) end() {
	if thread := c.thread.Swap(0); thread != 0 {
		_ = usualScheduling().restore(int(thread))
	}
}
