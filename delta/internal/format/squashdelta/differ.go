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
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

var _ format.Differ = Format{}

// combine writes a file durably from two others. It returns ErrAbsent unless the
// second is of the expected kind.
func combine(outPath, oldPath, otherPath string, expected func(section) bool, write func(out *os.File, old, other section) error) error {
	other, err := openSection(otherPath)
	if err != nil {
		return err
	}
	defer other.Close()
	if !expected(other) {
		return format.ErrAbsent
	}
	old, err := openSection(oldPath)
	if err != nil {
		return err
	}
	defer old.Close()
	if !old.isImage() {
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
	return combine(files.Delta, files.Old, files.New, section.isImage, func(out *os.File, old, next section) error {
		return makeCheckedDelta(ctx, out, old.SectionReader, next.SectionReader)
	})
}

// Apply implements format.Differ. A delta has no checksum of its result, so the
// result is at least read through.
func (Format) Apply(ctx context.Context, files format.DeltaFiles) error {
	return combine(files.New, files.Old, files.Delta, section.isDelta, func(out *os.File, old, delta section) error {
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
	delta, err := sectionOf(out)
	if err != nil {
		return err
	}
	return patchfile.Check(ctx, old, delta, next)
}
