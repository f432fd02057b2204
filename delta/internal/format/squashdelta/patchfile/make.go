package patchfile

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/compress/vcdiff"
	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

// ErrNotExpandable marks an image for which no useful delta can be made, because
// of its compressor or its size.
var ErrNotExpandable = errors.New("SquashDelta cannot expand the image")

// Make writes the delta between two SquashFS images. It expands every compressed
// block, of data or of any table, that the other image lacks. The others are copied
// without a search. tempDir takes the old image's own blocks meanwhile; empty means the
// system's directory.
//
// A new block that [Apply] would not rebuild to the same bytes on this system stays compressed.
// Blocks are told apart by short hashes, so callers [Check] the result.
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
	oldList, err := from.without(ctx, to)
	if err != nil {
		return fmt.Errorf("old image: %w", err)
	}
	newList, err := to.without(ctx, from)
	if err != nil {
		return fmt.Errorf("new image: %w", err)
	}
	newList.blocks = newCompressor(ctx, nil, old, oldList, newList.compression).reproduced(ctx, next, newList.blocks)
	if _, err := out.Write(oldList.appendEntries(oldList.appendHeader(nil))); err != nil {
		return err
	}
	source, target := expand(old, oldList, 0), expand(next, newList, 0)
	guide := vcdiff.Guide{
		Known: to.known(from, newList), Search: from.unique(to, oldList, source.size()),
		// Apply reads the image, its expanded blocks and their list apart.
		Starts: []int64{next.Size(), target.size() - newList.storedSize()},
	}
	return vcdiff.EncodeGuided(ctx, out, source.reader(), target.reader(), guide, vcdiff.Options{Dialect: vcdiff.Xdelta, TempDir: tempDir})
}

// detectCompression finds the word that reproduces the blocks. What the image
// states is only the first guess: old tools stated no level and did not optimize.
func detectCompression(ctx context.Context, image io.ReaderAt, stated blockcodec.Settings, blocks []block) (Compression, error) {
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
				return guess, ctx.Err()
			}
		}
	}
	return 0, fmt.Errorf("%w: no %s setting that the format can name reproduces its blocks", ErrNotExpandable, stated.Kind)
}

// Check shows that delta makes next of old, bit for bit. It writes nothing.
func Check(ctx context.Context, old, delta, next *io.SectionReader) error {
	result, err := Apply(ctx, comparer{next}, old, delta)
	if err == nil && result.Size != next.Size() {
		err = errOtherImage
	}
	return cmp.Or(err, result.Incomplete())
}

var errOtherImage = errors.New("the delta does not reproduce the new image bit for bit")

// comparer is an Output that takes only the bytes of one image.
type comparer struct{ want io.ReaderAt }

func (comparer) Truncate(int64) error { return nil }

func (c comparer) WriteAt(p []byte, offset int64) (int, error) {
	w := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	err := readAt(c.want, sized(&w.want, uint32(len(p))), offset)
	if errors.Is(err, io.EOF) || err == nil && !bytes.Equal(p, w.want) {
		return 0, errOtherImage
	} else if err != nil {
		return 0, err
	}
	return len(p), nil
}
