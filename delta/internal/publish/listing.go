package publish

import (
	"context"
	"path"

	"github.com/deltafs/deltafs/snapshot"
)

// Listing has the paths of a version, with "." for its root. It says of each whether it is
// private: whether it, or a directory above it, is one that not everybody may read.
type Listing map[string]bool

// Add enters a path whose directory is entered already.
func (l Listing) Add(name string, mode snapshot.Mode) {
	l[name] = !isPublic(mode) || name != "." && l[path.Dir(name)]
}

func isPublic(mode snapshot.Mode) bool { return snapshot.IsPublic(snapshot.Attr{Mode: mode}, nil) }

// ListTree lists a published version.
func ListTree(ctx context.Context, tree snapshot.Snapshot) (Listing, error) {
	listing := Listing{}
	return listing, snapshot.Walk(tree, tree.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) error {
		xattrs, err := tree.Xattrs(node)
		if err != nil {
			return err
		}
		listing.Add(name, snapshot.PlainMode(attr, xattrs))
		return ctx.Err()
	})
}
