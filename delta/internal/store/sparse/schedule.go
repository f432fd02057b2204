package sparse

import (
	"context"
	"errors"
	"io/fs"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/demand"
	"github.com/deltafs/deltafs/fetch"
)

const (
	// nearby is how far behind the head of a filling transfer, which may be of any
	// length, a reader still waits its turn. Further back, it makes a request of its
	// own. Other transfers are short and are always waited for, since whatever is
	// asked for twice is sent twice.
	nearby = 256 << 10
	// fillRequests is how many requests Fill keeps going.
	fillRequests = 6
	// maxHoldOff bounds how long misses fail at once after a failure.
	maxHoldOff = 5 * time.Second
)

// transfer is a run of chunks on its way. Its span and whole are changed under the lock.
type transfer struct {
	span       // start moves on as chunks arrive.
	whole bool // Whether the origin is sending the entire file.
	reach int  // How many chunks behind its head a reader still waits its turn.
	began time.Time
}

// need is a missing chunk, and whether a reader waits for it.
type need struct {
	chunk  int
	urgent bool
}

// Brings implements [demand.Units].
func (t *transfer) Brings(n need) bool {
	return t.holds(n.chunk) && (!n.urgent || t.whole || n.chunk-t.start <= t.reach)
}

// FailsFor implements [demand.Units]. A bad chunk says nothing of those after it.
func (t *transfer) FailsFor(n need, err error) bool {
	return n.chunk == t.start || !errors.Is(err, format.ErrMismatch)
}

func newTransfer(s span) *transfer {
	return &transfer{span: s, reach: s.end - s.start, began: time.Now()}
}

// fetcher is the part of a File that tracks what is being fetched.
type fetcher struct {
	closed context.Context
	cancel context.CancelFunc
	// probe admits one request at a time until ranges are known to work, since each
	// might bring the whole file.
	probe  *semaphore.Weighted
	ranged atomic.Bool
	// asked counts the bytes that readers have wanted and that had to be fetched, and
	// requested those that were requested for readers, guesses included.
	asked, requested atomic.Int64

	// transfers has the lock, which also guards what follows.
	transfers demand.Scheduler[need, *transfer]
	whole     *transfer // The one that is bringing the entire file, if any.
	burst     burst
	link      link
	failure   error // Of the latest request that no mirror answered.
	failedAt  time.Time
	holdOff   time.Time // Until then, misses fail with failure.
}

// demand returns once a reader's chunks are present, and reads ahead of it.
func (f *File) demand(read span) error {
	if f.Complete() {
		return nil
	}
	if first := f.markDemanded(read); !first && f.firstMissing(read) == read.end {
		return nil
	}
	f.locked(func() { f.request(read) })
	if f.firstMissing(read) == read.end {
		return nil
	}
	return f.wait(read)
}

// wait returns once chunks are present, and has filling give way until then.
func (f *File) wait(read span) (err error) {
	defer f.transfers.Enter()()
	defer f.locked(func() { f.burst.last = time.Now() })
	uncovered := func(chunk int) bool { return !f.HasChunk(chunk) && !f.transfers.Brings(need{chunk, true}) }
	plan := func() (*transfer, demand.Fetch[*transfer]) {
		t := newTransfer(f.runFrom(read.start, read.end, uncovered))
		if failure := f.failure; t.began.Before(f.holdOff) {
			return t, func(context.Context, *transfer, func(func())) error { return failure }
		}
		return t, f.fetch
	}
	for ; read.start < read.end && err == nil; read.start = f.firstMissing(read) {
		err = f.transfers.Get(f.closed, need{read.start, true}, func() bool { return f.HasChunk(read.start) }, plan)
	}
	return f.unlessClosed(err)
}

// unlessClosed gives the true cause of an error that Close has brought about.
func (f *File) unlessClosed(err error) error {
	if err != nil && f.closed.Err() != nil {
		return &fs.PathError{Op: "read", Path: f.config.Path, Err: fs.ErrClosed}
	}
	return err
}

func (f *File) locked(work func()) {
	f.transfers.Lock()
	defer f.transfers.Unlock()
	work()
}

// request starts the transfers that a read calls for. The caller holds the lock.
func (f *File) request(read span) {
	if f.config.Origin == nil || time.Now().Before(f.holdOff) {
		return
	}
	wanted, guesses := f.plan(read)
	ahead := f.affordable(span{read.end, wanted.end}, 1, &guesses)
	behind := f.affordable(span{wanted.start, read.start}, -1, &guesses)
	if f.length(behind) <= maxLeastFetch {
		f.startRuns(span{behind.start, ahead.end})
		return
	}
	// The reader is not to wait for what lies before its bytes.
	f.startRuns(span{read.start, ahead.end})
	f.startRuns(behind)
}

// affordable returns the start of s, or with a negative step its end, that holds no
// more unclaimed chunks than there are guesses left, and takes those.
func (f *File) affordable(s span, step int, guesses *int) span {
	chunk := s.start
	if step < 0 {
		chunk = s.end - 1
	}
	for ; s.holds(chunk) && *guesses > 0; chunk += step {
		if f.unclaimed(chunk) {
			*guesses--
		}
	}
	if step < 0 {
		return span{chunk + 1, s.end}
	}
	return span{s.start, chunk}
}

// startRuns starts transfers for the first few runs that nothing is bringing.
func (f *File) startRuns(wanted span) {
	for range fillRequests {
		if wanted.start = f.nextUnclaimed(wanted); wanted.start == wanted.end {
			return
		}
		limit := min(wanted.end, wanted.start+f.chunksIn(f.link.longestRequest()))
		run := f.runFrom(wanted.start, limit, f.unclaimed)
		f.requested.Add(f.length(run))
		f.transfers.Start(f.closed, newTransfer(run), f.fetch)
		wanted.start = run.end
	}
}

// unclaimed reports whether a chunk is neither here nor on its way.
func (f *File) unclaimed(chunk int) bool {
	return !f.HasChunk(chunk) && !f.transfers.Brings(need{chunk: chunk})
}

func (f *File) nextUnclaimed(s span) int {
	for s.start < s.end && !f.unclaimed(s.start) {
		s.start++
	}
	return s.start
}

// runFrom returns start and the chunks after it that belong with it.
func (f *File) runFrom(start, limit int, belongs func(chunk int) bool) span {
	end := start + 1
	for end < limit && belongs(end) {
		end++
	}
	return span{start, end}
}

// noteFailure has misses fail at once for a moment if no mirror answers. The kernel
// repeats a failed read, which must not double the wait.
func (f *File) noteFailure(t *transfer, err error) {
	f.transfers.Lock()
	defer f.transfers.Unlock()
	if now := time.Now(); errors.Is(err, fetch.ErrUnavailable) && !f.failedAt.After(t.began) {
		f.failure, f.failedAt, f.holdOff = err, now, now.Add(min(now.Sub(t.began)/4, maxHoldOff))
	}
}
