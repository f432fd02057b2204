package squashdelta

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/squashdelta/patchfile"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

var _ format.Differ = Format{}

// combine writes a file durably from two others. It returns ErrAbsent unless the
// second is of the expected kind.
func combine(outPath, oldPath, otherPath string, expected func(bounded.File) bool, write func(out *os.File, old, other bounded.File) error) error {
	other, err := bounded.Open(otherPath)
	if err != nil {
		return err
	}
	defer other.Close()
	if !expected(other) {
		return format.ErrAbsent
	}
	old, err := bounded.Open(oldPath)
	if err != nil {
		return err
	}
	defer old.Close()
	if !isImage(old) {
		return fmt.Errorf("%s: %w", oldPath, squashfs.ErrNotSquashFS)
	}
	out, err := durable.Create(outPath, 0o666)
	if err != nil {
		return err
	}
	defer out.Discard()
	if err := write(out.File, old, other); err != nil {
		return durable.UnderFinalName(fmt.Errorf("%s with %s: %w", oldPath, otherPath, err), outPath)
	}
	return out.Commit()
}

// Make implements format.Differ. The delta is applied and checked before it is kept.
func (Format) Make(ctx context.Context, files format.DeltaFiles) error {
	for _, input := range []string{files.Old, files.New} {
		if durable.SameFile(input, files.Delta) {
			return fmt.Errorf("the delta would replace its own input %s", input)
		}
	}
	return combine(files.Delta, files.Old, files.New, isImage, func(out *os.File, old, next bounded.File) error {
		return makeCheckedDelta(ctx, out, old.SectionReader, next.SectionReader)
	})
}

// Apply implements format.Differ. A delta has no checksum of its result, so the
// result is at least read through.
func (Format) Apply(ctx context.Context, files format.DeltaFiles) error {
	return combine(files.New, files.Old, files.Delta, isDelta, func(out *os.File, old, delta bounded.File) error {
		result, err := patchfile.Apply(ctx, out, old.SectionReader, delta.SectionReader)
		if err := cmp.Or(err, result.Incomplete()); err != nil {
			return err
		}
		image, err := squashfs.Open(out, result.Size)
		if err != nil {
			return err
		}
		return whileSyncing(out, func() error { return fileimage.CheckImage(ctx, image, result.Recompressed...) })
	})
}

// whileSyncing has a new image go to the disk while it is checked.
func whileSyncing(image *os.File, check func() error) error {
	synced := make(chan error, 1)
	go func() { synced <- image.Sync() }()
	return cmp.Or(check(), <-synced)
}

// makeCheckedDelta writes a delta to out, and shows that it gives next bit for bit.
// Its temporary files lie beside out.
func makeCheckedDelta(ctx context.Context, out *os.File, old, next *io.SectionReader) error {
	if err := patchfile.Make(ctx, out, old, next, filepath.Dir(out.Name())); err != nil {
		return err
	}
	delta, err := bounded.Content(out)
	if err != nil {
		return err
	}
	return patchfile.Check(ctx, old, delta, next)
}

func isImage(file bounded.File) bool { return squashfs.HasMagic(file) }

func isDelta(file bounded.File) bool { return patchfile.HasMagic(file.Head()) }
