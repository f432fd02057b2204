package treeimage

import (
	"cmp"
	"context"
	"io"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
)

// A file that is large for a bounded cache is read through its part, from which blocks
// can be evicted. If it was published with a hash of the whole alone, it is first
// fetched once without being stored, to check it and to learn the hash of each block.

const (
	learntBlockSize = 64 << 10
	// learntBudget bounds the memory of the hashes that are remembered.
	learntBudget = 32 << 20
)

// fileID has the path too, since the mirrors supply the blocks under that.
type fileID struct {
	Content
	path string
}

func (s *Store) isLarge(c Content) bool { return c.Size > s.quota.MaxObject() && s.quota.Evicts() }

// stream is one fetch whose content goes to a consumer, and not into the store.
type stream struct {
	content Content
	// consume calls fill, which fails unless it has written the content. It may be called again after a failure.
	consume func(fill func(io.Writer) error) error
	done    atomic.Bool
	// origin is set if the content is a plain file of the mirrors.
	origin sparse.Origin
}

// takes is false for a nil stream.
func (st *stream) takes(c Content) bool { return st != nil && st.content == c }

func (st *stream) write(fill func(io.Writer) error) error {
	err := st.consume(fill)
	st.done.Store(err == nil)
	return err
}

// fetchInto fetches a file for consume, and returns its origin if that serves ranges of it.
func (img *Image) fetchInto(ctx context.Context, file File, consume func(fill func(io.Writer) error) error) (sparse.Origin, error) {
	st := &stream{content: file.Content, consume: consume}
	err := img.fetcher.Fetch(ctx, &Store{img.store.sharedStore, st}, file)
	if err == nil && !st.done.Load() { // A prefetch has stored it meanwhile, or the fetcher is at fault.
		err = st.write(copyFrom(img.store.Open(file.Content)))
	}
	return st.origin, err
}

// blocksOf returns the hashes of a file's blocks, published or learnt.
func (img *Image) blocksOf(file File) (*blockInfo, error) {
	if file.blocks.size > 0 {
		return img.store.readBlocks(file)
	}
	return img.store.learnt.Get(fileID{file.Content, file.Path}, func() (*blockInfo, error) {
		var table *rolling.Table
		origin, err := img.fetchInto(img.Context(), file, func(fill func(io.Writer) error) (err error) {
			table, err = hashBlocks(fill)
			return err
		})
		if err != nil {
			return nil, err
		}
		info := &blockInfo{table: *table, origin: origin}
		if origin == nil {
			info.replays = &replays{}
		}
		return info, nil
	})
}

// hashBlocks returns the table of what fill writes.
func hashBlocks(fill func(io.Writer) error) (*rolling.Table, error) {
	r, w := io.Pipe()
	filled := make(chan error, 1)
	go func() {
		filled <- fill(w)
		_ = w.Close()
	}()
	table, err := rolling.Compute(rolling.AdlerMD5, learntBlockSize, r)
	_ = r.Close()
	return table, cmp.Or(<-filled, err)
}
