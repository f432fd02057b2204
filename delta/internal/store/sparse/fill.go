package sparse

import (
	"cmp"
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/store/demand"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

// Fill fetches whatever is missing of some ranges, or with none, of the whole
// file. It gives way to readers.
func (f *File) Fill(ctx context.Context, ranges ...byterange.Range) error {
	if len(ranges) == 0 {
		ranges = []byterange.Range{{Offset: 0, Length: f.config.Size}}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(f.closed, cancel)()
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
	return f.unlessClosed(cmp.Or(group.Wait(), ctx.Err()))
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
	for run.start = f.firstMissing(run); run.start < run.end; run.start = f.firstMissing(run) {
		own := &transfer{}
		err := f.transfers.Fill(ctx, need{chunk: run.start}, func() bool { return f.HasChunk(run.start) }, func() (*transfer, demand.Fetch[*transfer]) {
			own = newTransfer(f.runFrom(run.start, run.end, f.unclaimed))
			own.reach = nearby / f.config.ChunkSize
			return own, f.fetch
		})
		if err != nil && (ctx.Err() != nil || f.closed.Err() != nil || !f.HasChunk(run.start)) {
			return err
		}
		run.start = max(run.start, min(own.start, run.end)) // What has been evicted since stays so.
	}
	return nil
}
