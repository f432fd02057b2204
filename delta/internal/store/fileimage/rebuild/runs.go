package rebuild

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/filesystem/container"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
)

// checksPerCompression bounds the fetched blocks that are decompressed, for each one that was
// compressed here. That keeps their cost a small part of the rebuild's.
const checksPerCompression = 2

// saveRuns tells later switches which content the staged image shares with the old one.
func (u *update) saveRuns(ctx context.Context, builder *fileimage.Builder) error {
	file, err := os.Open(builder.Path())
	if err != nil {
		return err
	}
	defer file.Close()
	place, err := container.Find(file, u.draft.Size(), u.job.Choice)
	if err != nil {
		return err
	}
	runs, err := u.maker.sharedRuns(ctx, place.Section(file), place.Length, u.planned)
	if err != nil {
		return err
	}
	return builder.SaveRuns(u.base, runs)
}

// sharedRuns returns the pieces that a verified image does hold. The recipes are only guesses:
// a block that was made may have been replaced since, and so may the tables.
func (m *maker) sharedRuns(ctx context.Context, stored io.ReaderAt, size int64, recipes []*recipe) (squashfs.Runs, error) {
	image, err := squashfs.Open(stored, size)
	if err != nil {
		return nil, err
	}
	before, after := m.old.Header(), image.Header()
	if before.Compression != m.settings || after.Compression != m.settings || before.BlockSize != after.BlockSize {
		return nil, errors.New("the images are packed differently")
	}
	var checksLeft atomic.Int64
	for _, r := range recipes {
		if r.made && r.needsCompressor() {
			checksLeft.Add(checksPerCompression)
		}
	}
	var mu sync.Mutex
	var runs []squashfs.Run
	slices.SortFunc(recipes, byOffset)
	err = onAllCores(ctx, recipes, func(ctx context.Context, r *recipe, b *buffers) error {
		// A file whose time has changed gets a new inode in any case.
		pieces := slices.DeleteFunc(r.pieces, func(p piece) bool { return p.retimed || !p.source.InBlock() })
		if len(pieces) > 0 && !r.liesIn(stored, b) {
			if checksLeft.Add(-1) < 0 {
				return ctx.Err()
			}
			pieces = m.foundIn(image, r.block, pieces, b)
		}
		own := make([]squashfs.Run, len(pieces))
		for i, p := range pieces {
			own[i] = squashfs.Run{Own: r.block.Place(p.at), Base: p.source, Length: uint32(p.length)}
		}
		mu.Lock()
		defer mu.Unlock()
		runs = append(runs, squashfs.Merge(own)...)
		return ctx.Err()
	})
	return squashfs.Merge(runs), err
}

// liesIn reports whether an image has the block as it was made.
func (r *recipe) liesIn(image io.ReaderAt, b *buffers) bool {
	if !r.made {
		return false
	}
	b.stored = slices.Grow(b.stored[:0], r.block.Length)[:r.block.Length]
	_, err := image.ReadAt(b.stored, r.block.Offset)
	return err == nil && sha256.Sum256(b.stored) == r.sum
}

// foundIn keeps the pieces that a block holds.
func (m *maker) foundIn(image *squashfs.Reader, block squashfs.Block, pieces []piece, b *buffers) []piece {
	content, err := image.Content(block)
	if err != nil {
		return nil
	}
	return slices.DeleteFunc(pieces, func(p piece) bool {
		b.plain = slices.Grow(b.plain[:0], p.length)[:p.length]
		_, err := m.old.ReadAt(p.file, b.plain, p.from)
		return err != nil || p.at+p.length > len(content) || !bytes.Equal(b.plain, content[p.at:p.at+p.length])
	})
}
