package engine

import (
	"cmp"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/fusefs/programs"
)

const (
	// streakToColocate is how many quick requests in a row one thread must send.
	streakToColocate = 16
	// The worker looks where that thread runs after so many requests. It looks sooner if one
	// lap of them takes half as long again as usual, since the thread may then have been moved.
	requestsPerLook, requestsPerLap = 256, 8
)

// maxRunnable allows for the caller and the worker. Where further threads wait for processors,
// one at the idle policy would starve.
var maxRunnable = runtime.NumCPU() + 2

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
	cpu   int
	// lapBegan is the start of this lap, and usualLap a moving average of their times.
	lapBegan time.Time
	usualLap time.Duration
}

// due counts a request, and reports whether to look where the caller runs.
func (s *streak) due() bool {
	s.length++
	due := s.length%requestsPerLook == streakToColocate || s.usual != nil && s.length%requestsPerLap == 0 && s.slowLap()
	if due {
		s.lapBegan = time.Time{} // Looking takes time too.
	}
	return due
}

func (s *streak) slowLap() bool {
	began := s.lapBegan
	if s.lapBegan = time.Now(); began.IsZero() {
		return false
	}
	lap := s.lapBegan.Sub(began)
	usual := cmp.Or(s.usualLap, lap)
	s.usualLap = usual + (min(lap, 2*usual)-usual)/16
	return lap > usual+usual/2
}

// follow is called by a worker that has answered r.
func (c *colocation) follow(r *request) {
	s := &r.streak
	if r.slow || r.Pid != s.caller || s.usual != nil && s.usual != c.worker.Load() {
		c.leave(s)
	}
	if s.caller = r.Pid; s.due() && !c.refused.Load() && !c.join(r) {
		c.leave(s)
		*s = streak{caller: r.Pid, length: streakToColocate} // The next look is far off.
	}
	if s.usual != nil {
		c.answered.Store(true)
	}
}

// join reports whether the worker is on the caller's processor.
func (c *colocation) join(r *request) bool {
	s := &r.streak
	cpu, known := programs.ProcessorOf(int(s.caller))
	switch {
	case !known || programs.Runnable() > maxRunnable:
		return false
	case s.usual == nil:
		runtime.LockOSThread() // No other goroutine may run at its priority, nor a new thread inherit that.
		usual, ok := ownScheduling()
		if c.refused.Store(!ok); !ok || !c.worker.CompareAndSwap(nil, usual) {
			runtime.UnlockOSThread()
			return false
		}
		s.usual = usual
	case cpu == s.cpu:
		return true
	}
	idle := scheduling{attr: unix.SchedAttr{Policy: unix.SCHED_IDLE}}
	s.cpu = cpu
	idle.cpus.Set(cpu)
	c.answered.Store(true)
	r.workers.standBy()
	// If it was freed meanwhile, nothing watches it any more.
	return s.usual.cpus.IsSet(cpu) && idle.apply() == nil && c.worker.Load() == s.usual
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
		if usual := c.worker.Swap(nil); usual != nil {
			_ = usual.apply()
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
