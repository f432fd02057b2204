package engine

import (
	"slices"

	"github.com/deltafs/deltafs/snapshot"
)

// stretchNames is about how many names lie between two milestones.
const stretchNames = 1024

// plan returns the directories after from, up to the next milestone, which is nil at the
// end of the scan. It gives their children inodes, which costs less in bulk than between
// requests. The caller has mu, which is released meanwhile.
func (t *tree) plan(s *scan, from *inode) (dirs []*inode, milestone *inode) {
	v := s.version
	for above := from.parent; above != nil; above = above.parent {
		if !t.readListing(v, above) { // A server that took over may lack it.
			return nil, nil
		}
	}
	for dir, names := from, 0; t.current == v && from.version == v; {
		// A reader that lists nothing has given the next one no inode.
		if parent, i := dir.nextPlace(); parent == nil || t.readyChildren(nil, parent, i, i+1) != nil {
			break
		}
		if dir = dir.nextDir(); dir == nil {
			break
		}
		if !t.readListing(v, dir) {
			if s.asked == nil && v.mayWait() && t.scannable(v) {
				return dirs, dir // Only the reader may have it downloaded.
			}
			break
		}
		if s.asked != nil && (dir.listed() || dir.listing.lookups > 0) { // Another thread has been here.
			break
		}
		children := dir.listing.children
		if t.statChildren(nil, dir, 0, len(children)) != nil {
			break
		}
		small := len(children) <= names/16 && !slices.ContainsFunc(children, child.isDir)
		if names >= stretchNames && small || names >= 8*stretchNames {
			return dirs, dir
		}
		dirs, names = append(dirs, dir), names+len(children)+1
	}
	return dirs, nil
}

// readListing reports whether dir has its listing, and v can still be scanned.
func (t *tree) readListing(v *version, dir *inode) bool {
	if dir.listing == nil && t.scannable(v) {
		if entries, current, err := consult(t, nil, dir, binding.entries); current && err == nil {
			t.setListing(dir, entries)
		}
	}
	return dir.hasListing() && t.scannable(v)
}

// scannable is false for a version in which a guess might cost a download.
func (t *tree) scannable(v *version) bool {
	return v == t.current && (!v.mayWait() || v.cached != nil && len(t.kept) == 0)
}

func (c child) isDir() bool { return c.Type == snapshot.TypeDir }

// nextDir returns the directory after in, depth first, if that has an inode.
func (in *inode) nextDir() *inode {
	if parent, position := in.nextPlace(); parent != nil {
		return parent.listing.children[position].inode
	}
	return nil
}

// nextPlace returns where the directory after in is listed, or nil.
func (in *inode) nextPlace() (parent *inode, position int) {
	for first := 0; in != nil && in.hasListing(); in, first = in.parent, int(in.position)+1 {
		if i := slices.IndexFunc(in.listing.children[first:], child.isDir); i >= 0 {
			return in, first + i
		}
	}
	return nil, 0
}

// path is for a directory of the current version, whose ancestors have their listings.
func (in *inode) path() string {
	if in.parent == nil {
		return "."
	}
	return in.parent.path() + "/" + in.parent.listing.children[in.position].Name
}
