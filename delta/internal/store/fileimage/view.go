package fileimage

import (
	"context"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/container"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// Comparing files keeps away from what is not here.
var _ squashfs.PartialSource = (*sparse.File)(nil)

// view is an image's tree, with what its file knows of presence.
type view struct {
	container.Filesystem
	snapshot.HoleFinder
	image *Image
	// runs has what the image shares with the one that it was built from.
	runs func() (base imageName, runs squashfs.Runs)
}

var _ interface {
	snapshot.Partial
	snapshot.Comparer
} = (*view)(nil)

func (v *view) Complete() bool { return v.image.file.Complete() }

func (v *view) Present(file snapshot.Node) bool {
	if v.Complete() {
		return true
	}
	ranges, err := v.Extents(file)
	return err == nil && !slices.ContainsFunc(ranges, func(r byterange.Range) bool { return !v.image.file.Has(r.Offset, r.Length) })
}

// rangesBelow reads all metadata at and below some paths, and returns where the
// content of their files lies.
func rangesBelow(ctx context.Context, tree container.Filesystem, paths []string) (all []byterange.Range, err error) {
	visit := func(_ string, node snapshot.Node, attr snapshot.Attr) (err error) {
		var ranges []byterange.Range
		switch attr.Mode.Type() {
		case snapshot.TypeRegular:
			ranges, err = tree.Extents(node)
		case snapshot.TypeSymlink:
			_, err = tree.Readlink(node)
		}
		if err != nil {
			return err
		}
		if _, err := tree.Xattrs(node); err != nil {
			return err
		}
		all = append(all, ranges...)
		return ctx.Err()
	}
	for _, name := range paths {
		start, err := format.Reach(tree, name)
		if err != nil {
			return nil, err
		}
		if err := snapshot.Walk(tree, start, visit); err != nil {
			return nil, err
		}
	}
	return all, nil
}
