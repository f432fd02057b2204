package engine

import (
	"bytes"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// request is a message from the kernel, and the reply being made for it.
type request struct {
	*fuse.InHeader
	slot *slot
	// in is a private copy of the message.
	in []byte
	// out starts with room for the header.
	out []byte
	// handed has the inodes in the reply.
	handed []uint64
	// answered is set by a handler that has sent the reply itself.
	answered bool
	// slow is set by [request.mayTakeLong].
	slow bool
	// queued says that it was waiting when its worker had answered the last, so several callers are at work.
	queued  bool
	streak  streak
	workers *workers
	caller
}

func newRequest(w *workers) *request {
	in := make([]byte, minReadBuffer)
	return &request{InHeader: view[fuse.InHeader](in), in: in, out: make([]byte, outHeaderSize, 1024), workers: w}
}

// mayTakeLong has another worker listen at once. Work that nobody asked for has no request.
func (r *request) mayTakeLong() {
	if r != nil && !r.slow {
		r.slow = true
		r.workers.colocation.leave(&r.streak)
		r.workers.ensureListener()
	}
}

// shareQueue is for work of some microseconds. A second listener is worth waking only if other
// callers are at work, such as a scout's threads.
func (r *request) shareQueue() {
	if r != nil && (r.queued || r.workers.scanner.scan.Load() != nil) {
		r.mayTakeLong()
	}
}

// name returns the string at an offset of the message. It lasts as long as the request.
func (r *request) name(offset int) string {
	name, _, _ := bytes.Cut(r.in[offset:r.Length], []byte{0})
	return unsafe.String(unsafe.SliceData(name), len(name))
}

// reserve makes the reply size bytes long, and returns them.
func (r *request) reserve(size int) []byte {
	if cap(r.out) < outHeaderSize+size {
		r.out = make([]byte, max(outHeaderSize+size, min(2*cap(r.out), outHeaderSize+maxRead)))
	}
	r.out = r.out[:outHeaderSize+size]
	return r.out[outHeaderSize:]
}

// replyWith makes the reply one structure, which it returns zeroed.
func replyWith[T any](r *request) *T {
	var none T
	out := view[T](r.reserve(int(unsafe.Sizeof(none))))
	*out = none
	return out
}

const (
	// maxIdle is how many workers wait for the kernel's next request.
	maxIdle = 3
	// standByInterval is half the time for which a request that was expected to be quick can hold up others.
	standByInterval = time.Millisecond
	// maxReplays is how many servers may die over one request before it fails.
	maxReplays = 100
)

// workers reads and answers requests. Each worker has one slot. Another starts when none is
// listening, so that requests which wait for the network hold up no others.
type workers struct {
	*handler
	device    int
	listening atomic.Int32
	// taken counts the requests that were read.
	taken      atomic.Uint64
	colocation colocation
	// lingering and standingBy admit one goroutine each.
	lingering, standingBy atomic.Bool
	// lingerAgain belongs to the one that lingers.
	lingerAgain time.Time
	requests    sync.Pool

	slotsMu   sync.Mutex
	freeSlots []*slot
}

// serve answers what a predecessor left, and all that follows until the connection ends.
func (w *workers) serve() {
	var pending []*slot
	for i := range w.state.slotsUsed.Load() {
		// A forget is never repeated, since a count that is too low would lose an inode.
		if s := &w.state.slots[i]; s.length.Load() == 0 || s.opcode.isForget() {
			w.freeSlots = append(w.freeSlots, s)
		} else {
			pending = append(pending, s)
		}
	}
	for _, s := range pending {
		w.running.Go(func() { w.work(s, true) })
	}
	w.addListener()
	w.running.Wait()
}

// addListener does nothing when all slots are taken: the next worker to finish listens.
func (w *workers) addListener() {
	w.slotsMu.Lock()
	defer w.slotsMu.Unlock()
	var s *slot
	if last := len(w.freeSlots) - 1; last >= 0 {
		s, w.freeSlots = w.freeSlots[last], w.freeSlots[:last]
	} else if w.state.slotsUsed.Load() < maxSlots {
		s = &w.state.slots[w.state.slotsUsed.Add(1)-1]
	} else {
		return
	}
	w.listening.Add(1)
	w.running.Go(func() { w.work(s, false) })
}

func (w *workers) ensureListener() {
	if w.listening.Load() == 0 {
		w.addListener()
	}
}

// standBy watches for as long as requests are being read, and then makes sure that somebody
// listens, whatever the last request waits for.
func (w *workers) standBy() {
	if w.standingBy.CompareAndSwap(false, true) {
		w.running.Go(func() {
			for seen := uint64(0); w.colocation.watch() || seen != w.taken.Load(); time.Sleep(standByInterval) {
				seen = w.taken.Load()
			}
			w.standingBy.Store(false)
			if w.ensureListener(); w.colocation.worker.Load() != nil { // It has only just begun.
				w.standBy()
			}
		})
	}
}

// work counts as listening when it starts, unless it has a request to replay.
func (w *workers) work(s *slot, replay bool) {
	r, _ := w.requests.Get().(*request)
	if r == nil {
		r = newRequest(w)
	}
	r.slot = s
	if replay {
		s.replays++
		copy(r.in, s.message())
		w.answer(r)
	}
	for listening := !replay; listening || w.listenAgain(r); listening = false {
		r.queued = !listening && r.streak.usual == nil && w.linger()
		if !w.read(r) {
			w.colocation.leave(&r.streak)
			return
		}
		w.taken.Add(1)
		w.listening.Add(-1)
		w.standBy()
		w.answer(r)
		w.colocation.follow(r)
	}
	w.colocation.leave(&r.streak)
	w.requests.Put(r)
	w.slotsMu.Lock()
	defer w.slotsMu.Unlock()
	w.freeSlots = append(w.freeSlots, s)
}

// lingerTime is how long a worker looks for the next request before it sleeps. Once that has
// cost it the processor for long, it does not linger for lingerPause.
const lingerTime, lingerPause = 200 * time.Microsecond, 50 * time.Millisecond

// linger keeps a processor awake for a caller that sends one request after another, since
// waking it takes longer than answering. It gives way to any thread that wants to run, and
// reports whether a request was there at once.
func (w *workers) linger() (queued bool) {
	if runtime.NumCPU() == 1 || !w.lingering.CompareAndSwap(false, true) {
		return false
	}
	defer w.lingering.Store(false)
	device := []unix.PollFd{{Fd: int32(w.device), Events: unix.POLLIN}}
	for began, first := time.Now(), true; ; first = false {
		if ready, _ := unix.Poll(device, 0); ready != 0 || began.Before(w.lingerAgain) {
			return first && ready != 0
		}
		_, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		if spent := time.Since(began); spent > lingerTime {
			// On a busy machine, a thread that wakes runs sooner than one that gave way. A scout is no such load.
			if spent > 5*lingerTime && w.scanner.scan.Load() == nil {
				w.lingerAgain = time.Now().Add(lingerPause)
			}
			return false
		}
	}
}

// listenAgain leaves a run of quick requests to one worker. Each of them would otherwise
// wake a second, only for it to find that the first had taken the request.
func (w *workers) listenAgain(last *request) bool {
	for {
		if n := w.listening.Load(); n >= maxIdle || n > 0 && !last.slow {
			return false
		} else if w.listening.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

// read reports false when the connection has ended. What does not fit into the slot is
// a batch of forgets or an overlong name, and need not survive.
func (w *workers) read(r *request) bool {
	parts := [2]unix.Iovec{{Base: &r.slot.message()[0]}, {Base: &r.in[slotCapacity]}}
	parts[0].SetLen(slotCapacity)
	parts[1].SetLen(len(r.in) - slotCapacity)
	for {
		r.slot.clear()
		n, _, errno := unix.Syscall(unix.SYS_READV, uintptr(w.device), uintptr(unsafe.Pointer(&parts)), uintptr(len(parts)))
		switch errno {
		case 0:
			copy(r.in[:n], r.slot.message())
			return true
		case unix.ENODEV, unix.ECONNABORTED, unix.EBADF, unix.EPERM, unix.EINVAL:
			return false
		}
	}
}

func (w *workers) answer(r *request) {
	defer r.slot.clear()
	r.slow = false
	switch op := opcode(r.Opcode); {
	case op.isForget():
		w.handleForget(r)
		return
	case op == opInterrupt:
		w.noteSignal(view[fuse.InterruptIn](r.in).Unique)
		return
	}
	r.out, r.handed, r.answered, r.caller = r.out[:outHeaderSize], r.handed[:0], false, caller{}
	status := w.guard(r)
	if !status.Ok() {
		r.out = r.out[:outHeaderSize]
	}
	var err error
	if !r.answered {
		err = writeReply(w.device, r.Unique, status, r.out)
	}
	if errors.Is(err, unix.ENOENT) || !status.Ok() { // The kernel has not got the inodes.
		for _, id := range r.handed {
			w.forget(id, 1)
		}
	}
}

// guard keeps one bad request from ending the mount.
func (w *workers) guard(r *request) (status fuse.Status) {
	defer func() {
		if cause := recover(); cause != nil {
			status = w.status(fmt.Errorf("internal error: %v", cause))
		}
	}()
	switch {
	case r.slot.replays > maxReplays:
		return w.status(fmt.Errorf("a request has outlasted %d serving processes", maxReplays))
	case r.Length > slotCapacity:
		return fuse.Status(unix.ENAMETOOLONG)
	}
	return w.handle(r)
}

func (w *workers) noteSignal(unique uint64) {
	for i := range w.state.slotsUsed.Load() {
		if s := &w.state.slots[i]; s.unique.Load() == unique {
			s.signalled.Store(unique)
		}
	}
}
