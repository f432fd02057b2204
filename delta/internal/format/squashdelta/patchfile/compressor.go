package patchfile

import (
	"bytes"
	"context"
	"io"
	"runtime"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/internal/base/pipeline"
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

// workspace is the memory for one block.
type workspace struct {
	expanded, stored, oldExpanded, want []byte
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

func sized(buffer *[]byte, size uint32) []byte {
	*buffer = slices.Grow((*buffer)[:0], int(size))[:size]
	return *buffer
}

// run reads the decompressed blocks from target while workers compress them.
func (c *compressor) run(ctx context.Context, target io.Reader, blocks []block) (result Result, err error) {
	largest := uint32(minBuffer)
	for _, b := range blocks {
		largest = max(largest, b.expandedSize)
	}
	depth, working := workers()+int(queueSize/largest), make(chan struct{}, workers())
	queue, buffers := pipeline.New(depth), make([][]byte, depth+1)
	defer queue.Abandon()
	for i, b := range blocks {
		expanded, written := sized(&buffers[i%len(buffers)], largest)[:b.expandedSize], false
		if _, err := io.ReadFull(target, expanded); err != nil {
			return Result{}, err
		}
		err := queue.Add(func() (err error) {
			working <- struct{}{}
			defer func() { <-working }()
			if err = ctx.Err(); err == nil {
				written, err = c.write(b, expanded)
			}
			return err
		}, func() error {
			if written {
				result.Recompressed = append(result.Recompressed, b.span())
			} else {
				result.Missing, result.Unavailable = append(result.Missing, b.span()), c.unavailable
			}
			return nil
		})
		if err != nil {
			return Result{}, err
		}
	}
	err = queue.Finish()
	return result, err
}

// write stores one block, if it can be rebuilt at its length.
func (c *compressor) write(b block, expanded []byte) (written bool, err error) {
	w := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	if rebuilt, err := c.rebuild(b, expanded, w); !rebuilt {
		return false, err
	}
	_, err = c.out.WriteAt(w.stored, int64(b.offset))
	return true, err
}

// rebuild makes w.stored of expanded, and reports whether it has the block's length.
func (c *compressor) rebuild(b block, expanded []byte, w *workspace) (rebuilt bool, err error) {
	rebuilt = c.reuseOld(b, expanded, w)
	for i := 0; !rebuilt && c.unavailable == nil && i < len(c.settings); i++ {
		if w.stored, err = c.settings[i].Encode(w.stored[:0], expanded); err != nil {
			return false, err
		}
		rebuilt = len(w.stored) == int(b.size)
	}
	return rebuilt, nil
}

// reuseOld loads into w.stored an old block with the same content, if there is one.
func (c *compressor) reuseOld(b block, expanded []byte, w *workspace) bool {
	return slices.ContainsFunc(c.oldBySizes[b.sizes()], func(old block) bool {
		err := expandBlock(c.old, c.settings[0].Kind, old, sized(&w.stored, b.size), sized(&w.oldExpanded, b.expandedSize))
		return err == nil && bytes.Equal(w.oldExpanded, expanded)
	})
}
