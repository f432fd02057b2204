package fileimage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/image"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// WithImage opens an image for use, and fails if it changes meanwhile.
func WithImage(path string, use func(source io.Reader, tree snapshot.Snapshot) error) error {
	before, err := os.Stat(path)
	if err != nil {
		return err
	}
	if !before.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	source, err := os.Open(path)
	if err != nil {
		return err
	}
	defer source.Close()
	tree, err := image.Open(source, before.Size())
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if err := use(source, tree); errors.Is(err, squashfs.ErrCorrupt) {
		return fmt.Errorf("%s: %w", path, err)
	} else if err != nil {
		return err
	}
	after, err := os.Stat(path)
	if err == nil && LocalID(path, after) != LocalID(path, before) {
		return fmt.Errorf("%s changed while it was being read; try again when nothing writes to it", path)
	}
	return err
}

// CheckImage reads every inode, and of SquashFS decompresses every block but those known to be sound.
func CheckImage(ctx context.Context, tree snapshot.Snapshot, sound ...byterange.Range) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return snapshot.Walk(tree, tree.Root(), func(string, snapshot.Node, snapshot.Attr) error { return ctx.Err() })
	})
	if reader, isSquashFS := tree.(*squashfs.Reader); isSquashFS {
		group.Go(func() error { return checkBlocks(ctx, reader, sound) })
	}
	return group.Wait()
}

func checkBlocks(ctx context.Context, reader *squashfs.Reader, sound []byterange.Range) error {
	skipped := map[byterange.Range]bool{}
	for _, block := range sound {
		skipped[block] = true
	}
	blocks, err := reader.Blocks()
	for i := 0; err == nil && i < len(blocks); i++ {
		if b := blocks[i]; !skipped[byterange.Range{Offset: b.Offset, Length: int64(b.Length)}] {
			_, err = reader.Content(b)
		}
		err = cmp.Or(err, ctx.Err())
	}
	return err
}
