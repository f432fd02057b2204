package fileimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/image"
	"github.com/deltafs/deltafs/snapshot/iso9660"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// IsISO reports whether path names an ISO 9660 image.
func IsISO(path string) (isISO bool) {
	_ = WithImage(path, func(_ io.Reader, tree snapshot.Snapshot) error {
		_, isISO = tree.(*iso9660.Reader)
		return nil
	})
	return isISO
}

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

// CheckImage reads every inode, and of SquashFS decompresses every block.
func CheckImage(ctx context.Context, tree snapshot.Snapshot) error {
	err := snapshot.Walk(tree, tree.Root(), func(string, snapshot.Node, snapshot.Attr) error { return ctx.Err() })
	reader, isSquashFS := tree.(*squashfs.Reader)
	if err != nil || !isSquashFS {
		return err
	}
	blocks, err := reader.Blocks()
	for i := 0; err == nil && i < len(blocks); i++ {
		if err = ctx.Err(); err == nil {
			_, err = reader.Content(blocks[i])
		}
	}
	return err
}
