package sparse

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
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

// transfer is a run of chunks on its way. Its fields are guarded by the lock.
type transfer struct {
	span         // start moves on as chunks arrive.
	whole   bool // Whether the origin is sending the entire file.
	filling bool // Whether it gives way to readers who wait for other transfers.
	began   time.Time
	waiters int
	moved   chan struct{} // Closed and replaced at each step that somebody waits for.
	done    chan struct{}
	ended   bool
	err     error // Final once done is closed.
}

// fetcher is the part of a File that tracks what is being fetched.
type fetcher struct {
	closed  context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	// probe admits one request at a time until ranges are known to work, since each
	// might bring the whole file.
	probe   *semaphore.Weighted
	ranged  atomic.Bool
	readers demand.Readers
	// asked counts the bytes that readers have wanted and that had to be fetched, and
	// requested those that were requested for readers, guesses included.
	asked, requested atomic.Int64

	mu        sync.Mutex
	transfers []*transfer
	burst     burst
	link      link
	failure   error // Of the latest request that no mirror answered.
	failedAt  time.Time
	holdOff   time.Time // Until then, misses fail with failure.
}

func (f *fetcher) init() {
	f.closed, f.cancel = context.WithCancel(context.Background())
	f.probe = semaphore.NewWeighted(1)
}

func (f *fetcher) stop() {
	f.mu.Lock()
	f.cancel()
	f.mu.Unlock()
	f.running.Wait()
}

// demand returns once a reader's chunks are present, and reads ahead of it.
func (f *File) demand(read span) error {
	if f.Complete() {
		return nil
	}
	if first := f.markDemanded(read); !first && f.firstMissing(read) == read.end {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.request(read)
	if f.firstMissing(read) == read.end {
		return nil
	}
	return f.wait(read)
}

// wait returns once chunks are present, and has other transfers give way until
// then. The caller holds the lock.
func (f *File) wait(read span) error {
	defer f.readers.Enter()()
	defer func() { f.burst.last = time.Now() }()
	for {
		if read.start = f.firstMissing(read); read.start == read.end {
			return nil
		}
		t := f.bringing(read.start)
		if t == nil {
			if err := f.refusal(); err != nil {
				return err
			}
			t = f.start(f.closed, f.runFrom(read.start, read.end, func(chunk int) bool { return !f.HasChunk(chunk) && f.bringing(chunk) == nil }))
		}
		f.await(t, read.start)
		if t.failedFor(read.start) && !f.HasChunk(read.start) {
			return t.err
		}
	}
}

// failedFor reports whether the transfer has failed in a way that another request
// for a chunk would too. A bad chunk says nothing of those after it.
func (t *transfer) failedFor(chunk int) bool {
	return t.err != nil && (chunk == t.start || !errors.Is(t.err, format.ErrMismatch))
}

// request starts the transfers that a read calls for. The caller holds the lock.
func (f *File) request(read span) {
	if f.config.Origin == nil || f.refusal() != nil {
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
		f.requested.Add(f.length(f.start(f.closed, f.runFrom(wanted.start, limit, f.unclaimed)).span))
	}
}

// refusal says why no transfer should start for a reader now.
func (f *File) refusal() error {
	switch {
	case f.closed.Err() != nil:
		return &fs.PathError{Op: "read", Path: f.config.Path, Err: fs.ErrClosed}
	case time.Now().Before(f.holdOff):
		return f.failure
	}
	return nil
}

// await releases the lock until a transfer has passed a chunk or has ended.
func (f *File) await(t *transfer, chunk int) {
	if t.waiters++; t.waiters == 1 {
		t.step() // It may be giving way to other readers.
	}
	for !t.ended && t.holds(chunk) && !f.HasChunk(chunk) {
		moved := t.moved
		f.mu.Unlock()
		<-moved
		f.mu.Lock()
	}
	t.waiters--
}

func (t *transfer) step() {
	close(t.moved)
	t.moved = make(chan struct{})
}

// bringing returns a transfer worth waiting for, or nil.
func (f *File) bringing(chunk int) *transfer {
	for _, t := range f.transfers {
		if t.holds(chunk) && (t.whole || !t.filling || f.length(span{t.start, chunk}) <= nearby) {
			return t
		}
	}
	return nil
}

// unclaimed reports whether a chunk is neither here nor on its way.
func (f *File) unclaimed(chunk int) bool {
	return !f.HasChunk(chunk) && !slices.ContainsFunc(f.transfers, func(t *transfer) bool { return t.holds(chunk) })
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

// start begins a transfer. The caller holds the lock, and the file is not closed.
func (f *File) start(ctx context.Context, s span) *transfer {
	t := &transfer{span: s, began: time.Now(), moved: make(chan struct{}), done: make(chan struct{})}
	f.transfers = append(f.transfers, t)
	f.running.Go(func() {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(f.closed, cancel)()
		err := f.run(ctx, t, s)
		if ctx.Err() != nil {
			err = nil // Those who still want the chunks ask again.
		}
		if err != nil {
			f.noteFailure(t, err)
			f.trouble(err)
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		t.ended, t.err = true, err
		f.transfers = slices.DeleteFunc(f.transfers, func(other *transfer) bool { return other == t })
		t.step()
		close(t.done)
	})
	return t
}

// noteFailure has misses fail at once for a moment if no mirror answers. The kernel
// repeats a failed read, which must not double the wait.
func (f *File) noteFailure(t *transfer, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if now := time.Now(); errors.Is(err, fetch.ErrUnavailable) && !f.failedAt.After(t.began) {
		f.failure, f.failedAt, f.holdOff = err, now, now.Add(min(now.Sub(t.began)/4, maxHoldOff))
	}
}
