package treeimage

import (
	"cmp"
	"context"
	"path"
	"slices"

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

// visitor is given a record and the path of its directory, and returns whether to
// enter it.
type visitor func(parent string, r *record) (enter bool, err error)

// walk visits r and all below it, parents first, until visit fails or ctx ends. It
// leaves out the further names of hard links, and whatever is the same in one of
// the trees in except. No cache is filled.
func (s *Store) walk(ctx context.Context, parent string, r *record, visit visitor, except ...record) error {
	for i := range except {
		if e := &except[i]; r.mode.Type() == e.mode.Type() && r.listing == e.listing && r.content == e.content && r.blocks == e.blocks {
			return nil
		}
	}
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
	known, twins := make([]listing, len(except)), make([]record, len(except))
	for i := range except {
		known[i], _ = s.readListing(except[i].listing) // without it, nothing is left out
	}
	dir := path.Join(parent, string(r.name))
	var child record
	for i := range l.offsets {
		if child = l.record(i); child.mode.Type() == snapshot.TypeRegular && len(child.target) > 0 {
			continue
		}
		for j := range known {
			twins[j] = known[j].named(child.name)
		}
		if err := s.walk(ctx, dir, &child, visit, twins...); err != nil {
			return err
		}
	}
	return nil
}

// WalkMissing visits the files at or below a path that the store lacks.
func (img *Image) WalkMissing(ctx context.Context, start string, visit func(File) error) error {
	node, err := snapshot.Resolve(img, start)
	if err != nil {
		return err
	}
	if node != img.Root() {
		return img.walkEveryName(ctx, node, img.store.missingOnly(visit))
	}
	// What a complete base shares with this image is here.
	var present []record
	if i := slices.IndexFunc(img.bases, (*Image).Complete); i >= 0 {
		present = append(present, img.bases[i].manifest.root)
	}
	return img.store.walk(ctx, "", &img.manifest.root, img.store.missingOnly(visit), present...)
}

// walkEveryName suits a part of the tree, where a hard link's first name may lie outside.
func (img *Image) walkEveryName(ctx context.Context, start snapshot.Node, visit visitor) error {
	return snapshot.Walk(img, start, func(_ string, node snapshot.Node, _ snapshot.Attr) error {
		r, parent, err := img.entry(node)
		if err == nil {
			_, err = visit(parent, &r)
		}
		return cmp.Or(err, ctx.Err())
	})
}

func (s *Store) missingOnly(visit func(File) error) visitor {
	return func(parent string, r *record) (bool, error) {
		if s.Has(r.content) {
			return true, nil
		}
		return true, visit(r.file(parent))
	}
}
