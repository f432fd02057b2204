package sqdelta

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/deltafs/deltafs/internal/codec"
)

// Compression is the header's word for the compressor and its settings.
type Compression uint32

const (
	compressionLZO   Compression = 0x01 << 24
	compressionLZ4   Compression = 0x02 << 24
	compressionLZ4HC             = compressionLZ4 | 1

	lzoLevelMask Compression = 0x0f
	lzoOptimized Compression = 0x10
	// lzoOptimizedInSpec is where the written specification has the flag.
	lzoOptimizedInSpec Compression = 0x100
)

// candidates returns the settings that c can mean, the likeliest first; none if
// c is unknown. LZ4HC names no level.
func (c Compression) candidates() []codec.Settings {
	const optimized = lzoOptimized | lzoOptimizedInSpec
	switch level := int(c & lzoLevelMask); {
	case c == compressionLZ4:
		return []codec.Settings{{Kind: codec.LZ4}}
	case c == compressionLZ4HC:
		return []codec.Settings{{Kind: codec.LZ4, Level: codec.LZ4HCDefaultLevel}, {Kind: codec.LZ4, Level: codec.LZ4HCLevel}}
	case c&^(lzoLevelMask|optimized) == compressionLZO && 1 <= level && level <= 9:
		return []codec.Settings{{Kind: codec.LZO, Algorithm: codec.LZO1X999, Level: level, Optimize: c&optimized != 0}}
	}
	return nil
}

func (c Compression) String() string {
	candidates := c.candidates()
	switch {
	case len(candidates) == 0:
		return fmt.Sprintf("%#08x", uint32(c))
	case c == compressionLZ4:
		return "lz4"
	case c == compressionLZ4HC:
		return "lz4hc"
	case candidates[0].Optimize:
		return fmt.Sprintf("lzo level %d, optimized", candidates[0].Level)
	}
	return fmt.Sprintf("lzo level %d", candidates[0].Level)
}

// readBlock returns a block as stored and decompressed.
func readBlock(image io.ReaderAt, kind codec.Kind, b block) (stored, expanded []byte, err error) {
	stored, expanded = make([]byte, b.size), make([]byte, b.expandedSize)
	return stored, expanded, expandBlock(image, kind, b, stored, expanded)
}

// expandBlock is readBlock into buffers of the block's two sizes.
func expandBlock(image io.ReaderAt, kind codec.Kind, b block, stored, expanded []byte) error {
	if err := readAt(image, stored, int64(b.offset)); err != nil {
		return fmt.Errorf("read the block at offset %d: %w", b.offset, err)
	}
	if n, err := codec.Decode(kind, expanded, stored); err != nil || n != len(expanded) {
		return corrupt("the image does not have the listed block at offset %d, so the delta is for another image or one of them is damaged", b.offset)
	}
	return nil
}

// sample returns a few of the largest blocks, which tell settings apart best.
func sample(blocks []block) []block {
	sorted := slices.SortedFunc(slices.Values(blocks), func(a, b block) int { return cmp.Compare(b.expandedSize, a.expandedSize) })
	return sorted[:min(len(sorted), 8)]
}

// countReproduced returns how many of the blocks the settings compress to their stored bytes.
func countReproduced(image io.ReaderAt, settings codec.Settings, blocks []block) (count int) {
	for _, b := range blocks {
		stored, expanded, err := readBlock(image, settings.Kind, b)
		if err != nil {
			continue
		}
		if again, err := settings.Encode(nil, expanded); err == nil && bytes.Equal(again, stored) {
			count++
		}
	}
	return count
}

// settingsFor settles what c leaves open by what reproduces blocks of the old image.
func (c Compression) settingsFor(old io.ReaderAt, blocks []block) codec.Settings {
	candidates := c.candidates()
	best, most := candidates[0], 0
	if len(candidates) > 1 {
		blocks = sample(blocks)
		for _, settings := range candidates {
			if count := countReproduced(old, settings, blocks); count > most {
				best, most = settings, count
			}
		}
	}
	return best
}
