package patchfile

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/compress/vcdiff"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	// applyCacheSize holds most of the 64 MiB within which xdelta3 finds its
	// copies. More saves hardly any decompressing.
	applyCacheSize = 40 << 20
	// likelyTrailerSize is enough for the list of nearly every image.
	likelyTrailerSize = 256 << 10
)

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
	Missing []byterange.Range
	// Unavailable is set if blocks are missing because their library is.
	Unavailable error
	// Recompressed are the other listed blocks. They have the right length, but a
	// library unlike the publisher's can have given them other bytes.
	Recompressed []byterange.Range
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
// block that cannot be rebuilt is no error: see Result.Missing.
func Apply(ctx context.Context, out Output, old, delta *io.SectionReader) (Result, error) {
	d, err := openDelta(delta)
	if err != nil {
		return Result{}, err
	}
	if !d.old.fits(old.Size()) {
		return Result{}, corrupt("it lists blocks past the end of the old image, so it is for another image")
	}
	if d.old.expandedSize() > applyCacheSize {
		// Otherwise the caller's next step would grow the heap to twice the cache.
		defer runtime.GC()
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
	// The image and its expanded blocks are two parts of the stream, decoded side by side.
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return copyUnlisted(ctx, out, d.info.NewReader(d.stream(), expand(old, d.old, 0)), list.blocks, size)
	})
	var result Result
	group.Go(func() (err error) {
		target := d.info.NewReader(d.stream(), source)
		if err := target.Skip(size); err != nil {
			return err
		}
		result, err = newCompressor(ctx, out, old, d.old, list.compression).run(ctx, target, list.blocks)
		return err
	})
	err = group.Wait()
	result.Size = size
	return result, err
}

// readNewList decodes the end of the stream ahead of the rest. Knowing the list
// lets blocks be compressed as they are decoded, with no expanded file.
func (d *deltaFile) readNewList(source io.ReaderAt) (blockList, error) {
	tail, err := d.readTail(source, max(headerSize, min(d.info.LastWindow, likelyTrailerSize)))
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
	target := d.info.NewReader(d.stream(), source)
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
