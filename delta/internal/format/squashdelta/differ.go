package squashdelta

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/squashdelta/patchfile"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot"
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
		return readThrough(ctx, out, result)
	})
}

// readThrough reads every inode of a new image, and decompresses the blocks that were
// not compressed just now. The image goes to the disk meanwhile.
func readThrough(ctx context.Context, image *os.File, result patchfile.Result) error {
	reader, err := squashfs.Open(image, result.Size)
	if err != nil {
		return err
	}
	fresh := map[byterange.Range]bool{}
	for _, block := range result.Recompressed {
		fresh[block] = true
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(image.Sync)
	group.Go(func() error {
		return snapshot.Walk(reader, reader.Root(), func(string, snapshot.Node, snapshot.Attr) error { return ctx.Err() })
	})
	group.Go(func() error {
		blocks, err := reader.Blocks()
		for i := 0; err == nil && i < len(blocks); i++ {
			if b := blocks[i]; !fresh[byterange.Range{Offset: b.Offset, Length: int64(b.Length)}] {
				_, err = reader.Content(b)
			}
			err = cmp.Or(err, ctx.Err())
		}
		return err
	})
	return group.Wait()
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
