package sparse

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
)

// maxYield bounds each pause of a transfer that gives way to readers, so that its
// connection stays alive.
const maxYield = 500 * time.Millisecond

// errSuperseded ends a transfer whose chunks are coming with the whole file.
var errSuperseded = errors.New("superseded")

// run makes a transfer's one request, and stores its chunks until one fails.
func (f *File) run(ctx context.Context, t *transfer, wanted span) error {
	if f.config.Origin == nil {
		return fmt.Errorf("%s: at offset %d: %w, and there is no mirror to fetch it from", f.config.Path, f.offset(wanted.start), ErrDamaged)
	}
	asked := time.Now()
	body, coming, err := f.open(ctx, t, wanted)
	if errors.Is(err, errSuperseded) {
		return nil
	} else if err != nil {
		return err
	}
	defer body.Close()
	latency := time.Since(asked)
	buffer := f.buffers.Get().(*[]byte)
	defer f.buffers.Put(buffer)
	var paused time.Duration
	for chunk := coming.start; chunk < coming.end; chunk++ {
		if err := f.receive(body, chunk, *buffer); err != nil {
			return err
		}
		paused += f.advance(ctx, t, chunk+1)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.link.observe(latency, f.length(coming), time.Since(asked)-latency-paused)
	return nil
}

// open makes the request, and returns the chunks that its body holds.
func (f *File) open(ctx context.Context, t *transfer, wanted span) (Body, span, error) {
	if !f.ranged.Load() {
		if err := f.probe.Acquire(ctx, 1); err != nil {
			return nil, span{}, err
		}
		if f.ranged.Load() {
			f.probe.Release(1)
		} else {
			defer f.probe.Release(1)
		}
	}
	if err := f.reconsider(t); err != nil {
		return nil, span{}, err
	}
	body, whole, err := f.config.Origin.OpenRange(ctx, f.offset(wanted.start), f.length(wanted))
	if err != nil {
		f.noteFailure(t, err)
		return nil, span{}, err
	}
	f.ranged.Store(!whole)
	if whole {
		wanted = span{0, len(f.chunks)}
		f.mu.Lock()
		t.span, t.whole = wanted, true
		f.mu.Unlock()
	}
	return body, wanted, nil
}

// reconsider says why a transfer that has waited its turn should make no request.
func (f *File) reconsider(t *transfer) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	first := f.firstMissing(t.span)
	if first == t.end || slices.ContainsFunc(f.transfers, func(other *transfer) bool { return other.whole && other.holds(first) }) {
		t.span = span{}
		return errSuperseded
	}
	if f.failedAt.After(t.began) {
		return f.failure
	}
	return nil
}

// receive stores the next chunk of a body.
func (f *File) receive(body Body, chunk int, buffer []byte) error {
	data := buffer[:f.length(span{chunk, chunk + 1})]
	wanted := !f.HasChunk(chunk)
	err := body.ReadChecked(data, func(data []byte) error {
		if wanted && f.config.Hashes != nil && !f.config.Hashes.Matches(chunk, data) {
			return fmt.Errorf("the data at offset %d %w", f.offset(chunk), format.ErrMismatch)
		}
		return nil
	})
	if err != nil || !wanted {
		return err
	}
	return f.Store(chunk, data)
}

// advance wakes the transfer's readers. Filling that has none gives way to others,
// for the time that is returned.
func (f *File) advance(ctx context.Context, t *transfer, next int) time.Duration {
	f.mu.Lock()
	t.start = next
	if t.waiters > 0 {
		t.step()
	}
	moved, served := t.moved, f.readers.Waiting()
	yield := t.filling && t.waiters == 0 && served != nil && next < t.end
	f.mu.Unlock()
	if !yield {
		return 0
	}
	began := time.Now()
	select {
	case <-moved:
	case <-served:
	case <-ctx.Done():
	case <-time.After(maxYield):
	}
	return time.Since(began)
}
