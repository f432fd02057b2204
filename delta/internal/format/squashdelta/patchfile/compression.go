package patchfile

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/deltafs/deltafs/internal/base/pipeline"
	"github.com/deltafs/deltafs/internal/compress/blockcodec"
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
func (c Compression) candidates() []blockcodec.Settings {
	const optimized = lzoOptimized | lzoOptimizedInSpec
	switch level := int(c & lzoLevelMask); {
	case c == compressionLZ4:
		return []blockcodec.Settings{{Kind: blockcodec.LZ4}}
	case c == compressionLZ4HC:
		return []blockcodec.Settings{{Kind: blockcodec.LZ4, Level: blockcodec.LZ4HCDefaultLevel}, {Kind: blockcodec.LZ4, Level: blockcodec.LZ4HCLevel}}
	case c&^(lzoLevelMask|optimized) == compressionLZO && 1 <= level && level <= 9:
		return []blockcodec.Settings{{Kind: blockcodec.LZO, Algorithm: blockcodec.LZO1X999, Level: level, Optimize: c&optimized != 0}}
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

// expandBlock reads a block into buffers of its two sizes.
func expandBlock(image io.ReaderAt, kind blockcodec.Kind, b block, stored, expanded []byte) error {
	if err := readAt(image, stored, int64(b.offset)); err != nil {
		return fmt.Errorf("read the block at offset %d: %w", b.offset, err)
	}
	if n, err := blockcodec.Decode(kind, expanded, stored); err != nil || n != len(expanded) {
		return corrupt("the image does not have the listed block at offset %d, so the delta is for another image or one of them is damaged", b.offset)
	}
	return nil
}

const sampleSize = 8

// sample returns a few of the largest blocks, which tell settings apart best.
func sample(blocks []block) []block {
	sorted := slices.SortedFunc(slices.Values(blocks), func(a, b block) int { return cmp.Compare(b.expandedSize, a.expandedSize) })
	return sorted[:min(len(sorted), sampleSize)]
}

// reproduced returns the blocks that the settings compress to their stored bytes.
// The result means nothing once ctx has ended.
func reproduced(ctx context.Context, image io.ReaderAt, settings blockcodec.Settings, blocks []block) []block {
	return (&compressor{settings: []blockcodec.Settings{settings}}).reproduced(ctx, image, blocks)
}

// reproduced returns the blocks that c rebuilds to their stored bytes.
func (c *compressor) reproduced(ctx context.Context, image io.ReaderAt, blocks []block) []block {
	blocks = slices.Clone(blocks)
	_ = pipeline.Each(ctx, workers(), blocks, func(_ context.Context, i int, b block) error {
		w := workspaces.Get().(*workspace)
		defer workspaces.Put(w)
		rebuilt := false
		if expandBlock(image, c.settings[0].Kind, b, sized(&w.want, b.size), sized(&w.expanded, b.expandedSize)) == nil {
			rebuilt, _ = c.rebuild(b, w.expanded, w)
		}
		if !rebuilt || !bytes.Equal(w.stored, w.want) {
			blocks[i] = block{}
		}
		return nil
	})
	return slices.DeleteFunc(blocks, func(b block) bool { return b == block{} })
}

// settingsFor returns the candidates of c, first the one that reproduces most
// blocks of the old image.
func (c Compression) settingsFor(ctx context.Context, old io.ReaderAt, blocks []block) []blockcodec.Settings {
	candidates := c.candidates()
	if len(candidates) == 2 {
		blocks = sample(blocks)
		if len(reproduced(ctx, old, candidates[1], blocks)) > len(reproduced(ctx, old, candidates[0], blocks)) {
			slices.Reverse(candidates)
		}
	}
	return candidates
}
