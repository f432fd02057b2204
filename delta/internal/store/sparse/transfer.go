package sparse

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"
)

// maxYield bounds each pause of a transfer that gives way to readers, so that its
// connection stays alive.
const maxYield = 500 * time.Millisecond

// originState is what a File has learnt of an origin.
type originState struct {
	ranged atomic.Bool
	// probe admits one request at a time until ranges are known to work, since
	// each might bring the whole file.
	probe chan struct{}
}

// diskError is a failure that no other origin would cure.
type diskError struct{ error }

func (e diskError) Unwrap() error { return e.error }

// errSuperseded ends a transfer whose chunks are coming with the whole file.
var errSuperseded = errors.New("superseded")

// run asks one origin after another for what is missing of wanted. A failure is
// silent if no origin sent anything.
func (f *File) run(ctx context.Context, t *transfer, wanted span) (silent bool, err error) {
	if len(f.origins) == 0 {
		return false, fmt.Errorf("%s: at offset %d: %w, and there is no mirror to fetch it from", f.config.Path, f.offset(wanted.start), ErrDamaged)
	}
	f.mu.Lock()
	first := f.preferred
	f.mu.Unlock()
	silent = true
	for i := range f.origins {
		origin := (first + i) % len(f.origins)
		heard, failure := f.drain(ctx, t, origin, wanted)
		if failure == nil {
			f.mu.Lock()
			f.preferred = origin
			f.mu.Unlock()
		}
		if failure == nil || errors.Is(failure, errSuperseded) {
			return false, nil
		}
		if _, local := errors.AsType[diskError](failure); local || ctx.Err() != nil {
			return false, failure
		}
		silent = silent && !heard
		if err == nil {
			err = failure
		} else {
			err = fmt.Errorf("%w; %w", err, failure)
		}
	}
	return silent, err
}

// drain asks one origin until nothing is missing. It asks again after a reply that
// broke off, as long as that reply brought something.
func (f *File) drain(ctx context.Context, t *transfer, origin int, wanted span) (heard bool, err error) {
	for {
		wanted.start = f.firstMissing(wanted)
		for wanted.end > wanted.start && f.HasChunk(wanted.end-1) {
			wanted.end--
		}
		if wanted.start == wanted.end {
			return heard, nil
		}
		r := reply{File: f, transfer: t, origin: origin}
		err := r.fetch(ctx, wanted)
		heard = heard || r.heard
		_, local := errors.AsType[diskError](err)
		if err != nil && (local || errors.Is(err, ErrMismatch) || !f.HasChunk(wanted.start) || ctx.Err() != nil) {
			if f.firstMissing(wanted) < wanted.end {
				return heard, err
			}
		}
	}
}

// reply is one request to one origin.
type reply struct {
	*File
	transfer *transfer
	origin   int
	body     io.Reader
	watchdog *time.Timer
	heard    bool
	waited   time.Duration // For the body alone.
}

func (r *reply) fetch(ctx context.Context, wanted span) error {
	origin := r.config.Origins[r.origin]
	silence := fmt.Errorf("%s: no data for %v", origin, r.config.Patience)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	r.watchdog = time.AfterFunc(r.config.Patience, func() { cancel(silence) })
	defer r.watchdog.Stop()

	asked := time.Now()
	body, coming, err := r.open(ctx, wanted)
	if err == nil {
		defer body.Close()
		r.body = body
		latency := time.Since(asked)
		if err = r.receive(ctx, coming); err == nil {
			r.mu.Lock()
			r.link.observe(latency, r.length(coming), r.waited)
			r.mu.Unlock()
		}
	}
	if err != nil && errors.Is(context.Cause(ctx), silence) {
		return silence
	}
	return err
}

// open makes the request, and returns the chunks that its body holds.
func (r *reply) open(ctx context.Context, wanted span) (io.ReadCloser, span, error) {
	r.mu.Lock()
	r.transfer.span, r.transfer.whole = wanted, false
	r.mu.Unlock()
	state := &r.origins[r.origin]
	if !state.ranged.Load() {
		select {
		case state.probe <- struct{}{}:
		case <-ctx.Done():
			return nil, span{}, ctx.Err()
		}
		if state.ranged.Load() {
			<-state.probe
		} else {
			defer func() { <-state.probe }()
		}
	}
	if r.superseded(wanted) {
		return nil, span{}, errSuperseded
	}
	body, whole, err := r.config.Origins[r.origin].OpenRange(ctx, r.offset(wanted.start), r.length(wanted))
	if err != nil {
		return nil, span{}, err
	}
	state.ranged.Store(!whole)
	if whole {
		wanted = span{0, len(r.chunks)}
		r.mu.Lock()
		r.transfer.span, r.transfer.whole = wanted, true
		r.mu.Unlock()
	}
	return body, wanted, nil
}

func (r *reply) superseded(wanted span) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	first := r.firstMissing(wanted)
	if first < wanted.end && !slices.ContainsFunc(r.transfers, func(t *transfer) bool { return t.whole && t.holds(first) }) {
		return false
	}
	r.transfer.span = span{}
	return true
}

// Read keeps the watchdog running only while the origin is being waited for.
func (r *reply) Read(p []byte) (int, error) {
	r.watchdog.Reset(r.config.Patience)
	began := time.Now()
	n, err := r.body.Read(p)
	r.waited += time.Since(began)
	r.watchdog.Stop()
	r.heard = r.heard || n > 0
	return n, err
}

// receive stores the good chunks of the body, and goes on past bad ones.
func (r *reply) receive(ctx context.Context, coming span) error {
	origin := r.config.Origins[r.origin]
	buffer := r.buffers.Get().(*[]byte)
	defer r.buffers.Put(buffer)
	body := bufio.NewReaderSize(r, 32<<10)
	var mismatch error
	for chunk := coming.start; chunk < coming.end; chunk++ {
		data := (*buffer)[:r.length(span{chunk, chunk + 1})]
		if _, err := io.ReadFull(body, data); err != nil {
			if mismatch != nil {
				return mismatch
			}
			return fmt.Errorf("%s: at offset %d: %w", origin, r.offset(chunk), err)
		}
		switch {
		case r.HasChunk(chunk):
		case r.config.Hashes == nil || r.config.Hashes.Matches(chunk, data):
			if err := r.Store(chunk, data); err != nil {
				return diskError{err}
			}
		case mismatch == nil:
			mismatch = fmt.Errorf("%s: at offset %d: %w", origin, r.offset(chunk), ErrMismatch)
		}
		r.advance(ctx, chunk+1, mismatch == nil)
	}
	// Reading the end of the body lets its connection be used again.
	_, _ = body.Peek(1)
	return mismatch
}

// advance wakes the transfer's readers. Filling that has none gives way to others.
func (r *reply) advance(ctx context.Context, next int, allGood bool) {
	t := r.transfer
	r.mu.Lock()
	// The transfer keeps its claim on a bad chunk, for the next origin.
	if allGood {
		t.start = next
	}
	if t.waiters > 0 {
		t.step()
	}
	yield := t.filling && t.waiters == 0 && r.waiting > 0 && next < t.end
	moved, idle := t.moved, r.idle
	r.mu.Unlock()
	if yield {
		select {
		case <-moved:
		case <-idle:
		case <-ctx.Done():
		case <-time.After(maxYield):
		}
	}
}
