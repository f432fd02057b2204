package sqdelta

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/internal/codec"
	"github.com/deltafs/deltafs/internal/vcdiff"
)

const (
	// applyCacheSize holds the 64 MiB of source within which xdelta3 finds its
	// copies, so that each old block is decompressed about once.
	applyCacheSize = 68 << 20
	// maxWorkers bounds the memory of blocks in flight on large machines.
	maxWorkers = 16
	// likelyTrailerSize is enough for the list of nearly every image.
	likelyTrailerSize = 256 << 10
)

// Range is a part of the new image.
type Range struct {
	Offset, Length int64
}

// Output receives the new image, by concurrent writes. An *os.File is one.
type Output interface {
	io.WriterAt
	Truncate(size int64) error
}

// Result says what Apply wrote. Its ranges ascend, one for each block.
type Result struct {
	Size int64
	// Missing are the blocks left as zeros, because they did not compress to their
	// stated length or because of Unavailable.
	Missing []Range
	// Unavailable is set if blocks are missing because their library is.
	Unavailable error
	// Recompressed are the other listed blocks. They have the right length, but a
	// library unlike the publisher's can have given them other bytes.
	Recompressed []Range
}

// Incomplete explains the missing blocks to a user who cannot fetch them. It
// returns nil if there are none.
func (r Result) Incomplete() error {
	switch {
	case len(r.Missing) == 0:
		return nil
	case r.Unavailable != nil:
		return fmt.Errorf("%d blocks cannot be compressed again: %w", len(r.Missing), r.Unavailable)
	}
	return fmt.Errorf("%d blocks do not compress to their original length with this system's library", len(r.Missing))
}

// Apply replaces the content of out with the image that delta makes of old. A
// block that cannot be rebuilt is no error: see Result.Missing. A bad delta, or
// one for another image, gives an error that matches ErrCorrupt, vcdiff.ErrCorrupt
// or vcdiff.ErrUnsupported.
func Apply(ctx context.Context, out Output, old, delta *io.SectionReader) (Result, error) {
	d, err := openDelta(delta)
	if err != nil {
		return Result{}, err
	}
	if !d.old.fits(old.Size()) {
		return Result{}, corrupt("it lists blocks past the end of the old image, so it is for another image")
	}
	source := expand(old, d.old, applyCacheSize)
	list, err := d.readNewList(source)
	if err != nil {
		return Result{}, err
	}
	size := d.info.TargetSize - list.storedSize() - list.expandedSize()
	if !list.fits(size) || size > MaxImageSize {
		return Result{}, corrupt("the blocks of the new image do not fit its size")
	}
	if err := out.Truncate(0); err != nil {
		return Result{}, err
	}
	if err := out.Truncate(size); err != nil {
		return Result{}, err
	}
	target := vcdiff.NewReader(d.stream(), source)
	if err := copyUnlisted(ctx, out, target, list.blocks, size); err != nil {
		return Result{}, err
	}
	result, err := newCompressor(out, old, d.old, list.compression).run(ctx, target, list.blocks)
	result.Size = size
	return result, err
}

// readNewList decodes the end of the stream ahead of the rest. Knowing the list
// lets blocks be compressed as they are decoded, with no expanded file.
func (d *deltaFile) readNewList(source io.ReaderAt) (blockList, error) {
	tail, err := d.readTail(source, min(d.info.TargetSize, likelyTrailerSize))
	if err != nil {
		return blockList{}, err
	}
	compression, count, err := parseHeader(tail[len(tail)-headerSize:], d.info.TargetSize)
	if err != nil {
		return blockList{}, fmt.Errorf("the result has no valid end, as when a delta is truncated: %w", err)
	}
	size := count*entrySize + headerSize
	if size > len(tail) {
		if tail, err = d.readTail(source, int64(size)); err != nil {
			return blockList{}, err
		}
	}
	blocks, err := parseEntries(tail[len(tail)-size : len(tail)-headerSize])
	return blockList{compression, blocks}, err
}

func (d *deltaFile) readTail(source io.ReaderAt, size int64) ([]byte, error) {
	target := vcdiff.NewReader(d.stream(), source)
	if err := target.Skip(d.info.TargetSize - size); err != nil {
		return nil, err
	}
	tail := make([]byte, size)
	_, err := io.ReadFull(target, tail)
	return tail, err
}

// copyUnlisted writes the parts of the image that lie between the listed blocks.
func copyUnlisted(ctx context.Context, out io.WriterAt, target *vcdiff.Reader, blocks []block, size int64) error {
	buffer := make([]byte, min(size, 256<<10))
	var position int64
	for _, b := range append(slices.Clip(blocks), block{offset: uint32(size)}) {
		for position < int64(b.offset) {
			chunk := buffer[:min(int64(len(buffer)), int64(b.offset)-position)]
			if err := ctx.Err(); err != nil {
				return err
			}
			if _, err := io.ReadFull(target, chunk); err != nil {
				return err
			}
			if _, err := out.WriteAt(chunk, position); err != nil {
				return err
			}
			position += int64(len(chunk))
		}
		if err := target.Skip(int64(b.size)); err != nil {
			return err
		}
		position = b.end()
	}
	return nil
}

// compressor puts the listed blocks into the new image.
type compressor struct {
	out         io.WriterAt
	settings    codec.Settings
	unavailable error
	old         io.ReaderAt
	oldBySizes  map[[2]uint32]block
}

func newCompressor(out io.WriterAt, old io.ReaderAt, oldList blockList, compression Compression) *compressor {
	c := &compressor{out: out, old: old, oldBySizes: map[[2]uint32]block{}}
	c.settings = compression.settingsFor(old, oldList.blocks)
	c.unavailable = c.settings.Available()
	if compression == oldList.compression {
		for _, b := range oldList.blocks {
			c.oldBySizes[[2]uint32{b.size, b.expandedSize}] = b
		}
	}
	return c
}

// workspace is the memory for one block in flight.
type workspace struct {
	expanded, stored, oldExpanded []byte
}

func sized(buffer *[]byte, size uint32) []byte {
	*buffer = slices.Grow((*buffer)[:0], int(size))[:size]
	return *buffer
}

// run reads the decompressed blocks from target while workers compress them.
func (c *compressor) run(ctx context.Context, target io.Reader, blocks []block) (Result, error) {
	// The spare workspaces keep the workers busy while the next window is decoded.
	free := make(chan *workspace, 4*min(runtime.GOMAXPROCS(0), maxWorkers))
	for range cap(free) {
		free <- &workspace{}
	}
	written := make([]bool, len(blocks))
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		for i, b := range blocks {
			w := <-free
			if err := ctx.Err(); err != nil {
				return err
			}
			if _, err := io.ReadFull(target, sized(&w.expanded, b.expandedSize)); err != nil {
				return err
			}
			group.Go(func() (err error) {
				written[i], err = c.write(b, w)
				free <- w
				return err
			})
		}
		return nil
	})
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
	if !c.reuseOld(b, w) {
		if c.unavailable != nil {
			return false, nil
		}
		if w.stored, err = c.settings.Encode(w.stored[:0], w.expanded); err != nil || len(w.stored) != int(b.size) {
			return false, err
		}
	}
	_, err = c.out.WriteAt(w.stored, int64(b.offset))
	return true, err
}

// reuseOld loads into w.stored an old block with the same content, if there is one.
func (c *compressor) reuseOld(b block, w *workspace) bool {
	old, ok := c.oldBySizes[[2]uint32{b.size, b.expandedSize}]
	return ok &&
		expandBlock(c.old, c.settings.Kind, old, sized(&w.stored, b.size), sized(&w.oldExpanded, b.expandedSize)) == nil &&
		bytes.Equal(w.oldExpanded, w.expanded)
}
