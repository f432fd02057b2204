package sparse

import (
	"context"
	"fmt"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
)

// fetch is the work of a transfer. It reports a failure too.
func (f *File) fetch(ctx context.Context, t *transfer, arrived func(func())) error {
	err := f.run(ctx, t, arrived)
	f.locked(func() {
		if f.whole == t {
			f.whole = nil
		}
	})
	if err != nil && ctx.Err() == nil {
		f.noteFailure(t, err)
		f.trouble(err)
	}
	return err
}

// run makes a transfer's one request, and stores its chunks until one fails.
func (f *File) run(ctx context.Context, t *transfer, arrived func(func())) error {
	if f.config.Origin == nil {
		return fmt.Errorf("%s: at offset %d: %w, and there is no mirror to fetch it from", f.config.Path, f.offset(t.start), ErrDamaged)
	}
	asked := time.Now()
	body, err := f.open(ctx, t)
	if body == nil {
		return err
	}
	defer body.Close()
	latency, length := time.Since(asked), f.length(t.span)
	buffer := f.buffers.Get().(*[]byte)
	defer f.buffers.Put(buffer)
	var receiving time.Duration
	for step := func() { t.start++ }; ; arrived(step) {
		began := time.Now()
		if err := f.receive(body, t.start, *buffer); err != nil {
			return err
		}
		if receiving += time.Since(began); t.start == t.end-1 {
			break
		}
	}
	f.locked(func() {
		t.start = t.end
		f.link.observe(latency, length, receiving)
	})
	return nil
}

// open makes the request, and sets the transfer to the chunks that its body holds. There is
// no body for one that, having waited its turn, finds its chunks coming with the whole file.
func (f *File) open(ctx context.Context, t *transfer) (Body, error) {
	if !f.ranged.Load() {
		if err := f.probe.Acquire(ctx, 1); err != nil {
			return nil, err
		}
		if f.ranged.Load() {
			f.probe.Release(1)
		} else {
			defer f.probe.Release(1)
		}
	}
	if needed, err := f.reconsider(t); !needed {
		return nil, err
	}
	body, whole, err := f.config.Origin.OpenRange(ctx, f.offset(t.start), f.length(t.span))
	if err != nil {
		f.noteFailure(t, err) // Before the next one has its turn.
		return nil, err
	}
	if f.ranged.Store(!whole); whole {
		f.locked(func() { t.span, t.whole, f.whole = span{0, len(f.chunks)}, true, t })
	}
	return body, nil
}

func (f *File) reconsider(t *transfer) (needed bool, err error) {
	f.transfers.Lock()
	defer f.transfers.Unlock()
	if first := f.firstMissing(t.span); first == t.end || f.whole != nil && f.whole.holds(first) {
		t.span = span{}
		return false, nil
	}
	if f.failedAt.After(t.began) {
		return false, f.failure
	}
	return true, nil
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
