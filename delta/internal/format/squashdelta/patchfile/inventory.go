package patchfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/compress/vcdiff"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// inventory is all blocks of an image. A block's twin is one with the same stored bytes
// in the other image. Twins are copied as they are, and are never expanded.
type inventory struct {
	image       *io.SectionReader
	compression Compression
	kind        blockcodec.Kind
	blocks      []hashedBlock
	// byHash has the first of the blocks with each hash.
	byHash map[uint64]int
}

type hashedBlock struct {
	squashfs.Block
	hash uint64 // of its extent
}

// extent includes the header of a metadata block, so that a table has no gaps.
func (b hashedBlock) extent() byterange.Range {
	if b.Kind > squashfs.FragmentBlock {
		return byterange.Range{Offset: b.Offset - 2, Length: int64(b.Length) + 2}
	}
	return byterange.Range{Offset: b.Offset, Length: int64(b.Length)}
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
	v := inventory{image: image, kind: settings.Kind, byHash: map[uint64]int{}}
	var stored []byte
	var end int64
	for _, found := range blocks {
		b := hashedBlock{Block: found}
		extent := b.extent()
		if extent.Offset < end || extent.Length == 0 {
			continue // Only a damaged image has such a block. It stays as it is.
		}
		if err := errors.Join(ctx.Err(), readAt(image, sized(&stored, uint32(extent.Length)), extent.Offset)); err != nil {
			return inventory{}, err
		}
		b.hash, end = maphash.Bytes(seed, stored), extent.End()
		if !v.has(b) {
			v.byHash[b.hash] = len(v.blocks)
		}
		v.blocks = append(v.blocks, b)
	}
	largest, err := v.expandable(ctx, v.largest())
	if err != nil {
		return inventory{}, err
	}
	v.compression, err = detectCompression(ctx, image, settings, largest)
	return v, err
}

func (v inventory) has(b hashedBlock) bool {
	_, found := v.byHash[b.hash]
	return found
}

// largest returns a few compressed blocks that tell settings apart well.
func (v inventory) largest() []hashedBlock {
	blocks := slices.DeleteFunc(slices.Clone(v.blocks), func(b hashedBlock) bool { return !b.Compressed })
	slices.SortStableFunc(blocks, func(a, b hashedBlock) int { return cmp.Compare(b.Length, a.Length) })
	return blocks[:min(len(blocks), sampleSize)]
}

// expandable returns the blocks that decompress. The others stay as they are, which is
// always correct.
func (v inventory) expandable(ctx context.Context, blocks []hashedBlock) (found []block, err error) {
	var stored []byte
	expanded := make([]byte, maxBlockSize)
	for _, b := range blocks {
		if !b.Compressed {
			continue
		}
		if err := errors.Join(ctx.Err(), readAt(v.image, sized(&stored, uint32(b.Length)), b.Offset)); err != nil {
			return nil, err
		}
		if n, err := blockcodec.Decode(v.kind, expanded, stored); err == nil && n > 0 {
			found = append(found, block{uint32(b.Offset), uint32(b.Length), uint32(n)})
		}
	}
	return found, nil
}

// without lists the compressed blocks that have no twin in the other image.
func (v inventory) without(ctx context.Context, other inventory) (blockList, error) {
	blocks, err := v.expandable(ctx, slices.DeleteFunc(slices.Clone(v.blocks), other.has))
	return blockList{v.compression, blocks}, err
}

// known returns the parts of the new image that need no search: twins, and the zeros
// that stand for listed blocks.
func (v inventory) known(old inventory, list blockList) (parts []vcdiff.Known) {
	twin := -1
	for _, b := range v.blocks {
		part := vcdiff.Known{Range: b.extent(), From: vcdiff.Literal}
		if old.has(b) {
			// Of several twins, the one after the last continues its copy.
			if twin++; twin == len(old.blocks) || old.blocks[twin].hash != b.hash {
				twin = old.byHash[b.hash]
			}
			part.From = old.blocks[twin].extent().Offset
		} else if !list.startsAt(b.Offset) {
			continue
		}
		if last := len(parts) - 1; last >= 0 && part.From != vcdiff.Literal && parts[last].From != vcdiff.Literal &&
			parts[last].End() == part.Offset && parts[last].From+parts[last].Length == part.From {
			parts[last].Length += part.Length
		} else {
			parts = append(parts, part)
		}
	}
	return parts
}

// unique returns the parts of the expanded old image that are neither twins nor the zeros
// of listed blocks.
func (v inventory) unique(next inventory, list blockList, expandedSize int64) (parts []byterange.Range) {
	var start int64
	for _, b := range v.blocks {
		if !next.has(b) && !list.startsAt(b.Offset) {
			continue
		}
		if offset := b.extent().Offset; offset > start {
			parts = append(parts, byterange.Range{Offset: start, Length: offset - start})
		}
		start = b.End()
	}
	return append(parts, byterange.Range{Offset: start, Length: expandedSize - start})
}
