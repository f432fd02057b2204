package engine

import (
	"runtime"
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
// caller to an idle processor. [workers.standBy] ends all this when the worker stops answering,
// so one that others keep from running gets its priority back.
type colocation struct {
	worker atomic.Pointer[scheduling]
	// answered is set by that worker, and cleared by each look at it.
	answered atomic.Bool
	// refused is set if a thread could not return from the idle policy, which takes CAP_SYS_NICE.
	refused atomic.Bool
}

// streak is a run of quick requests from one thread to one worker.
type streak struct {
	caller uint32
	length int
	// usual is nil unless the worker is colocated.
	usual *scheduling
}

// follow is called by a worker that has answered r.
func (c *colocation) follow(r *request) {
	s := &r.streak
	if r.slow || r.Pid != s.caller || s.usual != nil && s.usual != c.worker.Load() {
		c.leave(s)
	}
	if s.caller, s.length = r.Pid, s.length+1; s.length%requestsPerPin == streakToColocate && !c.refused.Load() {
		c.join(r)
	}
	if s.usual != nil {
		c.answered.Store(true)
	}
}

func (c *colocation) join(r *request) {
	s := &r.streak
	cpu, known := programs.ProcessorOf(int(s.caller))
	if !known {
		return
	}
	if s.usual == nil {
		runtime.LockOSThread() // No other goroutine may run at its priority, nor a new thread inherit that.
		usual, ok := ownScheduling()
		if c.refused.Store(!ok); !ok || !c.worker.CompareAndSwap(nil, usual) {
			runtime.UnlockOSThread()
			return
		}
		s.usual = usual
	}
	if !s.usual.cpus.IsSet(cpu) {
		c.leave(s)
		return
	}
	idle := scheduling{attr: unix.SchedAttr{Policy: unix.SCHED_IDLE}}
	idle.cpus.Set(cpu)
	c.answered.Store(true)
	r.workers.standBy()
	_ = idle.apply()
}

// leave is called by the worker itself, and ends its streak.
func (c *colocation) leave(s *streak) {
	if s.usual != nil {
		_ = s.usual.apply()
		c.worker.CompareAndSwap(s.usual, nil)
		runtime.UnlockOSThread()
	}
	*s = streak{}
}

// watch frees a worker that has answered nothing since the last call, and may be unable to run.
// It reports whether one is still colocated.
func (c *colocation) watch() bool {
	if !c.answered.Swap(false) {
		if usual := c.worker.Load(); usual != nil {
			_ = usual.apply()
			c.worker.CompareAndSwap(usual, nil)
		}
	}
	return c.worker.Load() != nil
}

// scheduling is where a thread runs, and how urgently. Thread zero is the calling one.
type scheduling struct {
	thread int
	attr   unix.SchedAttr
	cpus   unix.CPUSet
}

func (s scheduling) apply() error {
	_ = unix.SchedSetaffinity(s.thread, &s.cpus)
	return unix.SchedSetAttr(s.thread, &s.attr, 0)
}

// ownScheduling reports false unless this thread has the normal policy and several processors,
// and may raise its priority.
func ownScheduling() (*scheduling, bool) {
	const leastNice = -20
	own := &scheduling{thread: unix.Gettid()}
	attr, err := unix.SchedGetAttr(0, 0)
	if err != nil || attr.Policy != unix.SCHED_NORMAL || attr.Nice == leastNice || unix.SchedGetaffinity(0, &own.cpus) != nil || own.cpus.Count() < 2 {
		return nil, false
	}
	own.attr.Nice = attr.Nice
	return own, unix.SchedSetAttr(0, &unix.SchedAttr{Nice: attr.Nice - 1}, 0) == nil && own.apply() == nil
}
