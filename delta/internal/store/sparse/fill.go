package sparse

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/internal/base/byterange"
)

// Fill fetches whatever is missing of some ranges, or with none, of the whole
// file. It gives way to readers.
func (f *File) Fill(ctx context.Context, ranges ...byterange.Range) error {
	if len(ranges) == 0 {
		ranges = []byterange.Range{{Offset: 0, Length: f.config.Size}}
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(fillRequests)
	for _, s := range f.merge(ranges) {
		for groupCtx.Err() == nil {
			if s.start = f.firstMissing(s); s.start == s.end {
				break
			}
			run := f.runFrom(s.start, s.end, func(chunk int) bool { return !f.HasChunk(chunk) })
			group.Go(func() error { return f.fillRun(groupCtx, run) })
			s.start = run.end
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// Merge returns the fewest ranges that cover the same chunks as the given ones.
func (f *File) Merge(ranges []byterange.Range) []byterange.Range {
	whole := make([]byterange.Range, len(ranges))
	for i, r := range ranges {
		whole[i] = f.rangeOf(f.spanOf(r.Offset, r.Length))
	}
	return byterange.Merge(whole, 0)
}

func (f *File) rangeOf(s span) byterange.Range {
	return byterange.Range{Offset: f.offset(s.start), Length: f.length(s)}
}

// merge returns the chunks of some ranges in order, with neighbours joined.
func (f *File) merge(ranges []byterange.Range) (spans []span) {
	for _, r := range f.Merge(ranges) {
		spans = append(spans, f.spanOf(r.Offset, r.Length))
	}
	return spans
}

func (f *File) fillRun(ctx context.Context, run span) error {
	for {
		if run.start = f.firstMissing(run); run.start == run.end {
			return nil
		}
		t, err := f.claim(ctx, run)
		if err != nil {
			return err
		}
		select {
		case <-t.done:
		case <-ctx.Done():
			return ctx.Err()
		}
		if t.err != nil && !f.HasChunk(run.start) {
			return t.err
		}
		run.start = max(run.start, min(t.start, run.end)) // What has been evicted since stays so.
	}
}

// claim returns the transfer that holds a run's first chunk, starting it if need be.
func (f *File) claim(ctx context.Context, run span) (*transfer, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed.Err() != nil {
		return nil, f.refusal()
	}
	for _, t := range f.transfers {
		if t.holds(run.start) {
			return t, nil
		}
	}
	t := f.start(ctx, f.runFrom(run.start, run.end, f.unclaimed))
	t.filling = true
	return t, ctx.Err()
}
