package patchfile

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

const (
	// maxWorkers bounds the memory of blocks in flight on large machines.
	maxWorkers = 16
	// queueSize is a window of the stream, which keeps the workers busy while the next is decoded.
	queueSize = 8 << 20
	// minBuffer bounds the number of buffers in that queue.
	minBuffer = 8 << 10
	// maxAlike bounds the old blocks that are compared with a new one.
	maxAlike = 4
)

func workers() int { return min(runtime.GOMAXPROCS(0), maxWorkers) }

// compressor puts the listed blocks into the new image.
type compressor struct {
	out         io.WriterAt
	settings    []blockcodec.Settings // to try in turn
	unavailable error
	old         io.ReaderAt
	oldBySizes  map[[2]uint32][]block
}

func newCompressor(ctx context.Context, out io.WriterAt, old io.ReaderAt, oldList blockList, compression Compression) *compressor {
	c := &compressor{out: out, old: old, oldBySizes: map[[2]uint32][]block{}}
	c.settings = compression.settingsFor(ctx, old, oldList.blocks)
	c.unavailable = c.settings[0].Available()
	if compression == oldList.compression {
		for _, b := range oldList.blocks {
			if alike := c.oldBySizes[b.sizes()]; len(alike) < maxAlike {
				c.oldBySizes[b.sizes()] = append(alike, b)
			}
		}
	}
	return c
}

// workspace is the memory of one worker.
type workspace struct {
	expanded, stored, oldExpanded []byte
}

func sized(buffer *[]byte, size uint32) []byte {
	*buffer = slices.Grow((*buffer)[:0], int(size))[:size]
	return *buffer
}

// run reads the decompressed blocks from target while workers compress them.
func (c *compressor) run(ctx context.Context, target io.Reader, blocks []block) (Result, error) {
	largest := uint32(minBuffer)
	for _, b := range blocks {
		largest = max(largest, b.expandedSize)
	}
	type job struct {
		index    int
		expanded []byte
	}
	depth := workers() + int(queueSize/largest)
	jobs, free := make(chan job, depth), make(chan []byte, depth)
	for range depth {
		free <- nil
	}
	written := make([]bool, len(blocks))
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(jobs)
		for i, b := range blocks {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case buffer := <-free:
				expanded := sized(&buffer, largest)[:b.expandedSize]
				if _, err := io.ReadFull(target, expanded); err != nil {
					return err
				}
				jobs <- job{i, expanded}
			}
		}
		return nil
	})
	for range workers() {
		group.Go(func() (err error) {
			var w workspace
			for job := range jobs {
				w.expanded = job.expanded
				if written[job.index], err = c.write(blocks[job.index], &w); err != nil || ctx.Err() != nil {
					return cmp.Or(err, ctx.Err())
				}
				free <- job.expanded
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return Result{}, err
	}
	var result Result
	for i, b := range blocks {
		if written[i] {
			result.Recompressed = append(result.Recompressed, b.span())
		} else {
			result.Missing, result.Unavailable = append(result.Missing, b.span()), c.unavailable
		}
	}
	return result, nil
}

// write stores one block, if it can be rebuilt at its length.
func (c *compressor) write(b block, w *workspace) (written bool, err error) {
	if rebuilt, err := c.rebuild(b, w); !rebuilt {
		return false, err
	}
	_, err = c.out.WriteAt(w.stored, int64(b.offset))
	return true, err
}

// rebuild makes w.stored of w.expanded, and reports whether it has the block's length.
func (c *compressor) rebuild(b block, w *workspace) (rebuilt bool, err error) {
	rebuilt = c.reuseOld(b, w)
	for i := 0; !rebuilt && c.unavailable == nil && i < len(c.settings); i++ {
		if w.stored, err = c.settings[i].Encode(w.stored[:0], w.expanded); err != nil {
			return false, err
		}
		rebuilt = len(w.stored) == int(b.size)
	}
	return rebuilt, nil
}

// reuseOld loads into w.stored an old block with the same content, if there is one.
func (c *compressor) reuseOld(b block, w *workspace) bool {
	return slices.ContainsFunc(c.oldBySizes[b.sizes()], func(old block) bool {
		err := expandBlock(c.old, c.settings[0].Kind, old, sized(&w.stored, b.size), sized(&w.oldExpanded, b.expandedSize))
		return err == nil && bytes.Equal(w.oldExpanded, w.expanded)
	})
}
