package deltapack

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot"
)

var _ snapshot.Streamer = (*image)(nil)

// FetchDirectories implements [snapshot.Streamer].
func (img *image) FetchDirectories(ctx context.Context) error {
	return object.Walk(ctx, img.demand.source(ctx), []object.Ref{img.manifest.Top}, object.Known{}, func(level []object.Ref) error {
		return img.demand.fetchAll(ctx, slices.DeleteFunc(slices.Clone(level), func(ref object.Ref) bool { return !ref.IsNode() }))
	})
}

// Stream implements [snapshot.Streamer]. It decodes each frame once, as it arrives.
func (img *image) Stream(ctx context.Context, files []snapshot.Node, deliver snapshot.Deliver) (err error) {
	s := &stream{fetcher: img.demand.fetcher, deliver: deliver, chunks: make([]chunk, 0, len(files))}
	for i := 0; err == nil && i < len(files); i++ {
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
	byFrame := map[int][]*chunk{}
	for _, ref := range refs {
		for s.chunks[next].ref != ref {
			next++
		}
		if position := table.Index(ref.Address.Ordinal()); !s.chunks[next].delivered {
			byFrame[position] = append(byFrame[position], &s.chunks[next])
		}
		next++
	}
	positions := slices.Sorted(maps.Keys(byFrame))
	frames := make([]*streamedFrame, len(positions))
	batch := fetch.Batch{
		Gap: bulkGap, Size: pack.Size,
		Check: func(i int, data []byte) error {
			frames[i] = streamedFrames.Get().(*streamedFrame)
			return frames[i].decode(data, byFrame[positions[i]])
		},
		Store: func(i int, _ []byte) error {
			defer streamedFrames.Put(frames[i])
			for j, c := range byFrame[positions[i]] {
				if err := s.deliver(c.file, c.offset, frames[i].contents[j]); err != nil {
					return err
				}
				c.delivered = true
			}
			return nil
		},
	}
	if s.client.IgnoresRange() { // Each request would start from the pack's first byte.
		batch.Gap = pack.Size
	}
	for _, position := range positions {
		batch.Ranges = append(batch.Ranges, byterange.Range{Offset: table[position].Offset, Length: table[position].Size})
	}
	return s.client.ReadRanges(ctx, pack.Name(s.repository), batch)
}

// streamedFrame is a plain frame, and the content of each chunk that is wanted of it.
type streamedFrame struct {
	object.Frame
	contents [][]byte
}

var streamedFrames = sync.Pool{New: func() any { return new(streamedFrame) }}

func (f *streamedFrame) decode(stored []byte, wanted []*chunk) error {
	if err := f.Decompress(stored); err != nil {
		return err
	}
	hashes := f.Hashes()
	f.contents = f.contents[:0]
	for _, c := range wanted {
		position := slices.Index(hashes, c.ref.Hash)
		if position < 0 || len(f.Object(position)) != int(c.ref.Size) {
			return fmt.Errorf("it lacks object %s, which is damaged or was pruned", c.ref.Hash)
		}
		f.contents = append(f.contents, f.Object(position))
	}
	return nil
}
