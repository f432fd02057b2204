package delta

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
)

// Export fetches whatever the generation lacks, and replaces the file at path with
// it as a SquashFS image. Compression is lz4, lzo, zstd, gzip or xz. If it is empty,
// a SquashFS generation is copied as published, and any other gets lz4.
func (l *Lease) Export(ctx context.Context, path, compression string) (err error) {
	options := squashfs.Options{Warn: func(message string) { l.syncer.opts.Log.Warn(message) }}
	if compression != "" {
		if options.Compression, err = squashfs.ParseCompression(compression); err != nil {
			return fmt.Errorf("%w: %w", ErrOptions, err)
		}
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	out, err := durable.Create(path, 0o644)
	if err != nil {
		return err
	}
	defer out.Discard()
	if err := l.fetch(ctx, nil); err != nil {
		return err
	}
	if image, ok := l.gen.image.(*fileimage.Image); ok && compression == "" && squashfs.HasMagic(image) {
		_, err = io.Copy(out, io.NewSectionReader(image, 0, image.Size()))
	} else {
		_, err = squashfs.Write(ctx, out, l.Snapshot(), options)
	}
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	return out.Commit()
}
