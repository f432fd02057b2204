package patchfile

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"slices"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/internal/compress/vcdiff"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
)

// ErrNotExpandable marks an image for which no useful delta can be made, because
// of its compressor or its size.
var ErrNotExpandable = errors.New("SquashDelta cannot expand the image")

// Make writes the delta between two SquashFS images. It expands every compressed
// block, of data or of any table, that the other image lacks. tempDir takes the
// expanded old image meanwhile; empty means the system's directory.
//
// A new block that this system does not compress to the same bytes stays compressed.
func Make(ctx context.Context, out io.Writer, old, next *io.SectionReader, tempDir string) error {
	seed := maphash.MakeSeed()
	from, err := survey(ctx, old, seed)
	if err != nil {
		return fmt.Errorf("old image: %w", err)
	}
	to, err := survey(ctx, next, seed)
	if err != nil {
		return fmt.Errorf("new image: %w", err)
	}
	oldList, newList := from.without(to), to.without(from)
	newList.blocks = reproduced(ctx, next, to.settings, newList.blocks)
	if _, err := out.Write(oldList.appendEntries(oldList.appendHeader(nil))); err != nil {
		return err
	}
	options := vcdiff.Options{Dialect: vcdiff.Xdelta, TempDir: tempDir}
	return vcdiff.Encode(ctx, out, expand(old, oldList, 0).reader(), expand(next, newList, 0).reader(), options)
}

// inventory is all compressed blocks of an image.
type inventory struct {
	blockList
	settings blockcodec.Settings
	// hashes are of the stored bytes. A collision only makes the delta larger.
	hashes []uint64
}

func survey(ctx context.Context, image *io.SectionReader, seed maphash.Seed) (inventory, error) {
	reader, err := squashfs.Open(image, image.Size())
	if err != nil {
		return inventory{}, err
	}
	settings := reader.Header().Compression
	if settings.Kind != blockcodec.LZO && settings.Kind != blockcodec.LZ4 {
		return inventory{}, fmt.Errorf("%w: it is compressed with %s, and the format has only lzo and lz4", ErrNotExpandable, settings.Kind)
	}
	if err := settings.Available(); err != nil {
		return inventory{}, fmt.Errorf("%w: %w", ErrNotExpandable, err)
	}
	blocks, err := reader.Blocks()
	if err != nil {
		return inventory{}, err
	}
	if image.Size() > MaxImageSize || len(blocks) > maxBlocks {
		return inventory{}, fmt.Errorf("%w: it has more than 4 GiB or %d blocks", ErrNotExpandable, maxBlocks)
	}
	var found inventory
	var stored []byte
	expanded := make([]byte, maxBlockSize)
	for _, b := range blocks {
		if !b.Compressed {
			continue
		}
		if err := errors.Join(ctx.Err(), readAt(image, sized(&stored, uint32(b.Length)), b.Offset)); err != nil {
			return inventory{}, err
		}
		// A block that does not decode stays as it is, which is always correct.
		if n, err := blockcodec.Decode(settings.Kind, expanded, stored); err == nil && n > 0 {
			found.blocks = append(found.blocks, block{uint32(b.Offset), uint32(b.Length), uint32(n)})
			found.hashes = append(found.hashes, maphash.Bytes(seed, stored))
		}
	}
	found.compression, found.settings, err = detectCompression(ctx, image, settings, sample(found.blocks))
	return found, err
}

// detectCompression finds the word that reproduces the blocks. What the image
// states is only the first guess: old tools stated no level and did not optimize.
func detectCompression(ctx context.Context, image io.ReaderAt, stated blockcodec.Settings, blocks []block) (Compression, blockcodec.Settings, error) {
	guesses := []Compression{compressionLZ4, compressionLZ4HC}
	if stated.Kind == blockcodec.LZO {
		guesses = []Compression{compressionLZO | lzoOptimized | Compression(stated.Level)}
		for level := Compression(1); level <= 9; level++ {
			guesses = append(guesses, compressionLZO|lzoOptimized|level, compressionLZO|level)
		}
	} else if stated.Level > 0 {
		slices.Reverse(guesses)
	}
	for _, guess := range guesses {
		for _, settings := range guess.candidates() {
			if len(reproduced(ctx, image, settings, blocks)) == len(blocks) {
				return guess, settings, ctx.Err()
			}
		}
	}
	return 0, blockcodec.Settings{}, fmt.Errorf("%w: no %s setting that the format can name reproduces its blocks", ErrNotExpandable, stated.Kind)
}

// without lists the blocks that have no twin in the other image. Twins are
// copied as they are, and need no compressing.
func (v inventory) without(other inventory) blockList {
	twins := slices.Sorted(slices.Values(other.hashes))
	list := blockList{compression: v.compression}
	for i, b := range v.blocks {
		if _, found := slices.BinarySearch(twins, v.hashes[i]); !found {
			list.blocks = append(list.blocks, b)
		}
	}
	return list
}
