package squashdelta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/internal/dirtree"
	"github.com/deltafs/deltafs/internal/squashfs"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/image"
)

// writeImage fills out with the image of a publication's tree or image.
func writeImage(ctx context.Context, out *os.File, p format.Publication) (err error) {
	options := squashfs.Options{Warn: func(message string) { p.Log.Warn(message) }}
	if p.Compression != "" {
		if options.Compression, err = squashfs.ParseCompression(p.Compression); err != nil {
			return err
		}
	}
	before, err := os.Stat(p.Source)
	if err != nil {
		return err
	}
	if before.IsDir() {
		return writeTree(ctx, out, p.Source, options)
	}
	if err := convertImage(ctx, out, p.Source, options); err != nil {
		return err
	}
	after, err := os.Stat(p.Source)
	if err == nil && (after.Size() != before.Size() || !after.ModTime().Equal(before.ModTime())) {
		return fmt.Errorf("%s changed while it was being read; try again when nothing writes to it", p.Source)
	}
	return err
}

func writeTree(ctx context.Context, out *os.File, dir string, options squashfs.Options) error {
	if mirror := filepath.Dir(out.Name()); isWithin(mirror, dir) {
		return fmt.Errorf("the mirror %s lies inside the tree %s: choose a directory outside it", mirror, dir)
	}
	tree, err := dirtree.Open(dir)
	if err != nil {
		return err
	}
	if _, err := squashfs.Write(ctx, out, tree, options); err != nil {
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

// convertImage copies a SquashFS image, unless another compressor is asked for. Any
// other image is written anew.
func convertImage(ctx context.Context, out *os.File, path string, options squashfs.Options) error {
	source, err := openSection(path)
	if err != nil {
		return err
	}
	defer source.Close()
	tree, err := image.Open(source, source.Size())
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	reader, isSquashFS := tree.(*squashfs.Reader)
	if !isSquashFS || (options.Compression != 0 && options.Compression != reader.Header().Compression.Kind) {
		_, err = squashfs.Write(ctx, out, tree, options)
	} else if err = checkImage(ctx, reader); err == nil {
		_, err = io.Copy(out, source)
	}
	if errors.Is(err, squashfs.ErrCorrupt) {
		return fmt.Errorf("%s: %w", path, err)
	}
	return err
}

// checkImage reads every inode and decompresses every block.
func checkImage(ctx context.Context, reader *squashfs.Reader) error {
	if err := snapshot.Walk(reader, reader.Root(), func(string, snapshot.Node, snapshot.Attr) error { return ctx.Err() }); err != nil {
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
