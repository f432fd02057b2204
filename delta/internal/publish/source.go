package publish

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/filesystem/dirtree"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
	"github.com/deltafs/deltafs/snapshot"
)

// WriteSquashFS fills out with the image of the source.
func (r Request) WriteSquashFS(ctx context.Context, out *os.File) error {
	return r.WriteSquashFSAfter(ctx, out, nil)
}

// WriteSquashFSAfter is WriteSquashFS, with an earlier image to take unchanged blocks from.
func (r Request) WriteSquashFSAfter(ctx context.Context, out *os.File, previous *squashfs.Reader) (err error) {
	options := squashfs.Options{Previous: previous, Warn: func(message string) { r.Log.Warn(message) }}
	if r.Compression != "" {
		if options.Compression, err = squashfs.ParseCompression(r.Compression); err != nil {
			return err
		}
	}
	if info, err := os.Stat(r.Source); err == nil && info.IsDir() {
		return r.withDirectory(func(tree snapshot.Snapshot) error {
			_, err := squashfs.Write(ctx, out, tree, options)
			return err
		})
	}
	return fileimage.WithImage(r.Source, func(source io.Reader, tree snapshot.Snapshot) error {
		// A SquashFS image is copied, unless another compressor is asked for.
		reader, isSquashFS := tree.(*squashfs.Reader)
		if isSquashFS && (options.Compression == 0 || options.Compression == reader.Header().Compression.Kind) {
			return copyChecked(ctx, out, source, tree)
		}
		_, err := squashfs.Write(ctx, out, tree, options)
		return err
	})
}

// CopyImage fills out with the source, an image of any kind, if that is sound.
func (r Request) CopyImage(ctx context.Context, out *os.File) error {
	return fileimage.WithImage(r.Source, func(source io.Reader, tree snapshot.Snapshot) error { return copyChecked(ctx, out, source, tree) })
}

// WithSource opens the tree or image for use, and fails if it changes meanwhile.
func (r Request) WithSource(use func(snapshot.Snapshot) error) error {
	if info, err := os.Stat(r.Source); err == nil && info.IsDir() {
		return r.withDirectory(use)
	}
	return fileimage.WithImage(r.Source, func(_ io.Reader, tree snapshot.Snapshot) error { return use(tree) })
}

func (r Request) withDirectory(use func(snapshot.Snapshot) error) error {
	if r.Directory() != "" && dirtree.Contains(r.Source, r.Directory()) {
		return fmt.Errorf("the mirror %s lies inside the tree %s: choose a directory outside it", r.Mirror, r.Source)
	}
	tree, err := dirtree.Open(r.Source)
	if err != nil {
		return err
	}
	if err := use(tree); err != nil {
		return err
	}
	return tree.Verify()
}

func copyChecked(ctx context.Context, out io.Writer, source io.Reader, tree snapshot.Snapshot) error {
	if err := fileimage.CheckImage(ctx, tree); err != nil {
		return err
	}
	_, err := io.Copy(out, source)
	return err
}
