package delta

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
	"github.com/deltafs/deltafs/snapshot"
)

// ExportOptions describes the file that [Lease.Export] writes.
type ExportOptions struct {
	Path string
	// Compression is lz4, lzo, zstd, gzip or xz. If it is empty, a SquashFS generation is
	// copied as published, and any other gets lz4.
	Compression string
	// Perm, if not zero, is the mode of a new file, in place of what the umask leaves.
	Perm fs.FileMode
}

// Export fetches whatever the generation lacks, and replaces a file with it as a SquashFS
// image. If the tree has private files, only its owner can read the image, unless it
// replaces one that was shared with some users and not with all.
func (l *Lease) Export(ctx context.Context, opts ExportOptions) (err error) {
	log := l.syncer.opts.Log
	options := squashfs.Options{Warn: func(message string) { log.Warn(message) }}
	if opts.Compression != "" {
		if options.Compression, err = squashfs.ParseCompression(opts.Compression); err != nil {
			return fmt.Errorf("%w: %w", ErrOptions, err)
		}
	}
	target, err := durable.OutputAt(opts.Path, 0o666)
	if err != nil {
		return err
	}
	if err := l.fetch(ctx, nil); err != nil {
		return err
	}
	mode := &target.Access.Mode
	if !target.Exists && opts.Perm != 0 {
		*mode = *mode&^0o777 | uint32(opts.Perm.Perm())
	}
	if *mode&0o004 != 0 || !target.Exists && *mode&0o040 != 0 {
		if path, err := firstPrivate(ctx, l.Snapshot()); err != nil {
			return err
		} else if path != "" {
			*mode &^= 0o077
			log.Warn(fmt.Sprintf("only its owner can read %s, since not everybody may read %q in it", opts.Path, path))
		}
	}
	out, err := target.Create()
	if err != nil {
		return err
	}
	defer out.Discard()
	if image, ok := l.gen.image.(*fileimage.Image); ok && opts.Compression == "" && squashfs.HasMagic(image) {
		_, err = io.Copy(out, io.NewSectionReader(image, 0, image.Size()))
	} else {
		_, err = squashfs.Write(ctx, out, l.Snapshot(), options)
	}
	if err != nil {
		return durable.UnderFinalName(fmt.Errorf("writing %s: %w", opts.Path, err), opts.Path)
	}
	return out.Commit()
}

// firstPrivate returns a path that not everybody may read, or "".
func firstPrivate(ctx context.Context, tree snapshot.Snapshot) (found string, err error) {
	err = snapshot.Walk(tree, tree.Root(), func(path string, node snapshot.Node, attr snapshot.Attr) error {
		xattrs, err := tree.Xattrs(node)
		if err == nil && !snapshot.IsPublic(attr, xattrs) {
			found, err = path, fs.SkipAll
		}
		return errors.Join(err, ctx.Err())
	})
	if found != "" {
		return found, nil
	}
	return "", err
}
