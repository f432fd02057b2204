package fileimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/filesystem/dirtree"
	"github.com/deltafs/deltafs/internal/filesystem/iso9660"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/image"
)

// WriteSquashFS fills out with the image of a publication's tree or image.
func WriteSquashFS(ctx context.Context, out *os.File, p format.Publication) (err error) {
	options := squashfs.Options{Warn: func(message string) { p.Log.Warn(message) }}
	if p.Compression != "" {
		if options.Compression, err = squashfs.ParseCompression(p.Compression); err != nil {
			return err
		}
	}
	if info, err := os.Stat(p.Source); err == nil && info.IsDir() {
		return withDirectory(p.Source, filepath.Dir(out.Name()), func(tree snapshot.Snapshot) error {
			_, err := squashfs.Write(ctx, out, tree, options)
			return err
		})
	}
	return withImage(p.Source, func(source io.Reader, tree snapshot.Snapshot) error {
		// A SquashFS image is copied, unless another compressor is asked for.
		reader, isSquashFS := tree.(*squashfs.Reader)
		if isSquashFS && (options.Compression == 0 || options.Compression == reader.Header().Compression.Kind) {
			return copyChecked(ctx, out, source, tree)
		}
		_, err := squashfs.Write(ctx, out, tree, options)
		return err
	})
}

// CopyImage fills out with the image at path, of any kind, if that is sound.
func CopyImage(ctx context.Context, out *os.File, path string) error {
	return withImage(path, func(source io.Reader, tree snapshot.Snapshot) error { return copyChecked(ctx, out, source, tree) })
}

// IsISO reports whether path names an ISO 9660 image.
func IsISO(path string) (isISO bool) {
	_ = withImage(path, func(_ io.Reader, tree snapshot.Snapshot) error {
		_, isISO = tree.(*iso9660.Reader)
		return nil
	})
	return isISO
}

// WithSource opens a publication's tree or image for use, and fails if it changes meanwhile.
func WithSource(p format.Publication, use func(snapshot.Snapshot) error) error {
	if info, err := os.Stat(p.Source); err == nil && info.IsDir() {
		return withDirectory(p.Source, p.Mirror, use)
	}
	return withImage(p.Source, func(_ io.Reader, tree snapshot.Snapshot) error { return use(tree) })
}

func withDirectory(dir, mirror string, use func(snapshot.Snapshot) error) error {
	if isWithin(mirror, dir) {
		return fmt.Errorf("the mirror %s lies inside the tree %s: choose a directory outside it", mirror, dir)
	}
	tree, err := dirtree.Open(dir)
	if err != nil {
		return err
	}
	if err := use(tree); err != nil {
		return err
	}
	return tree.Verify()
}

func isWithin(path, dir string) bool {
	resolve := func(path string) string {
		absolute, _ := filepath.Abs(path)
		resolved, _ := filepath.EvalSymlinks(absolute)
		return resolved
	}
	relative, err := filepath.Rel(resolve(dir), resolve(path))
	return err == nil && filepath.IsLocal(relative)
}

// withImage opens an image for use, and fails if it changes meanwhile.
func withImage(path string, use func(source io.Reader, tree snapshot.Snapshot) error) error {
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

func copyChecked(ctx context.Context, out io.Writer, source io.Reader, tree snapshot.Snapshot) error {
	if err := CheckImage(ctx, tree); err != nil {
		return err
	}
	_, err := io.Copy(out, source)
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
