package rebuild

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/snapshot/container"
	"github.com/deltafs/deltafs/snapshot/squashfs"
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
	var mu sync.Mutex
	var runs []squashfs.Run
	err = onAllCores(ctx, recipes, func(ctx context.Context, r *recipe, b *buffers) error {
		whole := r.liesIn(stored, b)
		var content []byte
		if r.pieceSums != nil {
			content, _ = image.Content(r.block) // A block that cannot be read holds no piece.
		}
		var own []squashfs.Run
		for i, p := range r.pieces {
			end := p.at + p.length
			if p.mayStay() && (whole || end <= len(content) && sha256.Sum256(content[p.at:end]) == r.pieceSums[i]) {
				own = append(own, squashfs.Run{Own: r.block.Place(p.at), Base: p.source, Length: uint32(p.length)})
			}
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

// mayStay reports whether a run could hold p. A file whose time has changed gets a new inode in any case.
func (p piece) mayStay() bool { return !p.retimed && p.source.InBlock() }

// sumPieces leaves zeros for a piece that cannot be read.
func (m *maker) sumPieces(r *recipe, b *buffers) {
	r.pieceSums = make([][sha256.Size]byte, len(r.pieces))
	for i, p := range r.pieces {
		b.plain = slices.Grow(b.plain[:0], p.length)[:p.length]
		if n, _ := m.old.ReadAt(p.file, b.plain, p.from); n == p.length {
			r.pieceSums[i] = sha256.Sum256(b.plain)
		}
	}
}
