package deltapack

import (
	"cmp"
	"context"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/snapshot"
)

var _ snapshot.Streamer = (*image)(nil)

// FetchDirectories implements [snapshot.Streamer].
func (img *image) FetchDirectories(ctx context.Context) error {
	return img.demand.fetchNodes(ctx, []object.Ref{img.manifest.Top}, object.Ref.IsZero)
}

// Stream implements [snapshot.Streamer]. It decodes each frame once, as it arrives.
func (img *image) Stream(ctx context.Context, files []snapshot.Node, deliver snapshot.Deliver) (err error) {
	s := &stream{fetcher: img.demand.fetcher, deliver: deliver, chunks: make([]chunk, 0, len(files))}
	for i := len(files) - 1; err == nil && i >= 0; i-- { // The pages that were walked last are still decoded.
		unreadable := img.Extents(files[i], 0, func(e tree.Extent) bool {
			if !e.Ref.IsZero() {
				s.chunks = append(s.chunks, chunk{ref: e.Ref, file: i, offset: e.Offset})
			}
			if len(s.chunks) == 2*leafBatch {
				err = s.flush(ctx)
			}
			return err == nil
		})
		err = cmp.Or(err, unreadable, ctx.Err())
	}
	if err != nil {
		return err
	}
	return s.flush(ctx)
}

// stream has the chunks that wait to be fetched together.
type stream struct {
	*fetcher
	deliver snapshot.Deliver
	chunks  []chunk
}

// chunk is an object, and one place where it belongs.
type chunk struct {
	ref    object.Ref
	file   int
	offset int64
	// delivered keeps a second try, with another layout, from delivering it again.
	delivered bool
}

func (s *stream) flush(ctx context.Context) error {
	slices.SortFunc(s.chunks, func(a, b chunk) int { return cmp.Compare(a.ref.Address, b.ref.Address) })
	refs := make([]object.Ref, len(s.chunks))
	for i := range s.chunks {
		refs[i] = s.chunks[i].ref
	}
	err := s.eachPack(ctx, refs, s.fromPack)
	s.chunks = s.chunks[:0]
	return err
}

// fromPack delivers the chunks of refs, which has one for each, in their order.
func (s *stream) fromPack(ctx context.Context, pack packfile.Pack, refs []object.Ref) error {
	table, err := s.table(ctx, pack)
	if err != nil {
		return err
	}
	next, _ := slices.BinarySearchFunc(s.chunks, refs[0].Address, func(c chunk, a object.Address) int { return cmp.Compare(c.ref.Address, a) })
	byFrame, wanted := map[int][]*chunk{}, orders{}
	for _, ref := range refs {
		for s.chunks[next].ref != ref {
			next++
		}
		if position := table.Index(ref.Address.Ordinal()); !s.chunks[next].delivered {
			byFrame[position], wanted[position] = append(byFrame[position], &s.chunks[next]), append(wanted[position], ref.Hash)
		}
		next++
	}
	return s.readFrames(ctx, pack, table, wanted, func(position int, _ []byte, frame *object.HashedFrame) error {
		for _, c := range byFrame[position] {
			content := frame.Object(slices.Index(frame.Sums, c.ref.Hash))
			if len(content) != int(c.ref.Size) {
				return object.Invalid("object %s does not have the size that its reference gives", c.ref.Hash)
			}
			if err := s.deliver(c.file, c.offset, content); err != nil {
				return err
			}
			c.delivered = true
		}
		return nil
	})
}
