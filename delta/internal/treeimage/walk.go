package treeimage

import (
	"context"
	"path"

	"github.com/deltafs/deltafs/snapshot"
)

// File is a regular file of an image.
type File struct {
	Path string
	Content
	Mtime int64
	// Locator is what the builder was given. It must not be changed.
	Locator []byte

	blocks metadata
}

func (r *record) file(parent string) File {
	return File{
		Path: path.Join(parent, string(r.name)), Content: r.content, Mtime: r.mtime,
		Locator: r.locator, blocks: r.blocks,
	}
}

// File finds the regular file at a path, whether or not its content is here.
func (img *Image) File(path string) (File, bool) {
	node, err := snapshot.Resolve(img, path)
	if err != nil {
		return File{}, false
	}
	r, parent, err := img.entry(node)
	return r.file(parent), err == nil && r.mode.Type() == snapshot.TypeRegular
}

// walk visits r and all below it, parents first, until visit fails or ctx ends.
// visit returns whether to enter a directory. Further names of a hard link are
// left out. No cache is filled.
func (s *Store) walk(ctx context.Context, parent string, r *record, visit func(parent string, r *record) (bool, error)) error {
	enter, err := visit(parent, r)
	if err != nil || !enter || r.mode.Type() != snapshot.TypeDir {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	l, err := s.readListing(r.listing)
	if err != nil {
		return err
	}
	dir := path.Join(parent, string(r.name))
	var child record
	for i := range l.offsets {
		if child = l.record(i); child.mode.Type() == snapshot.TypeRegular && len(child.target) > 0 {
			continue
		}
		if err := s.walk(ctx, dir, &child, visit); err != nil {
			return err
		}
	}
	return nil
}

// walkMissing visits the files at or below a path that the store lacks.
func (img *Image) walkMissing(ctx context.Context, start string, visit func(File) error) error {
	node, err := snapshot.Resolve(img, start)
	if err != nil {
		return err
	}
	r, parent, err := img.entry(node)
	if err != nil {
		return err
	}
	return img.store.walk(ctx, parent, &r, func(parent string, r *record) (bool, error) {
		if img.store.Has(r.content) {
			return true, nil
		}
		return true, visit(r.file(parent))
	})
}
