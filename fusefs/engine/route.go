package engine

import (
	"errors"
	"path"
	"slices"

	"github.com/deltafs/deltafs/snapshot"
)

// route leads from the root to a directory. It can be followed without tree.mu, and must
// be followed once, by [route.resolve].
type route []step

// step is a directory on a route, as it was when the route was taken.
type step struct {
	place
	attr snapshot.Attr
	// name is empty for the root, and where only the snapshot still has it.
	name string
	// source is that snapshot, unless it has been released.
	source *version
}

// routeTo needs mu.
func routeTo(dir *inode) (r route) {
	for ; dir != nil; dir = dir.parent {
		s := step{place: dir.place, attr: dir.attr}
		switch parent := dir.parent; {
		case dir.id == rootIndex:
		case parent != nil && parent.version == dir.version && parent.listing != nil && parent.listing.lost == nil:
			s.name = parent.listing.children[dir.position].Name
		case parent != nil && dir.version.tryUse():
			s.source = dir.version
		default:
			s.serial = 0
		}
		r = append(r, s)
	}
	slices.Reverse(r)
	return r
}

var errNoRoute = errors.New("the path of a removed directory is no longer known")

// resolve finds the names that r lacks, and returns its path.
func (r route) resolve() (dirPath string, err error) {
	dirPath = "."
	for i := range r {
		s := &r[i]
		if s.source != nil {
			entries, _ := listPath(s.source, dirPath)
			if int(s.position) < len(entries) && entries[s.position].Node == s.node {
				s.name = entries[s.position].Name
			}
			s.source.done()
		}
		if s.serial == 0 || i > 0 && s.name == "" {
			err = errNoRoute
		}
		dirPath = path.Join(dirPath, s.name)
	}
	return dirPath, err
}

// listIn returns r's path, and what v has there.
func (r route) listIn(v *version) (dirPath string, entries []snapshot.Entry, err error) {
	if dirPath, err = r.resolve(); err == nil {
		entries, err = listPath(v, dirPath)
	}
	return dirPath, entries, err
}

func listPath(v *version, dirPath string) ([]snapshot.Entry, error) {
	node, err := snapshot.Resolve(v, dirPath)
	if err != nil {
		return nil, err
	}
	return v.ReadDir(node)
}
