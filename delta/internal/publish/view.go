package publish

import (
	"io/fs"
	"math"
	"path"
	"slices"

	"github.com/deltafs/deltafs/snapshot"
)

// view is the source as it is published: without some names, with narrower modes, and with
// no time later than a limit.
type view struct {
	snapshot.Snapshot
	snapshot.HoleFinder
	hidden map[dirEntry]bool
	// listed, if set, has all that the directories list.
	listed map[snapshot.Node][]snapshot.Entry
	// lostLinks counts, for a node, the links that are hidden.
	lostLinks map[snapshot.Node]uint32
	modes     map[snapshot.Node]snapshot.Mode
	latest    int64
	// noXattrs is set once no node was found to have any, and spares asking again.
	noXattrs bool
}

type dirEntry struct {
	dir  snapshot.Node
	name string
}

// sourceView is the view of the request's source.
func (j *Job) sourceView(source snapshot.Snapshot) *view {
	v := newView(source)
	if !j.LatestTime.IsZero() {
		v.latest = j.LatestTime.Unix()
	}
	return v
}

func newView(source snapshot.Snapshot) *view {
	return &view{
		Snapshot: source, HoleFinder: snapshot.HolesOf(source), latest: math.MaxInt64,
		hidden: map[dirEntry]bool{}, lostLinks: map[snapshot.Node]uint32{}, modes: map[snapshot.Node]snapshot.Mode{},
	}
}

// filter hides the paths that keep rejects, and all below them.
func (v *view) filter(keep func(path string, kind snapshot.Mode) bool) error {
	shown := map[string]snapshot.Node{".": v.Root()}
	return snapshot.Walk(v.Snapshot, v.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) error {
		dir, inShown := shown[path.Dir(name)]
		isDir := attr.Mode.Type() == snapshot.TypeDir
		if name == "." || inShown && keep(name, attr.Mode.Type()) {
			if isDir {
				shown[name] = node
			}
			return nil
		}
		if inShown {
			v.hidden[dirEntry{dir, path.Base(name)}] = true
		}
		if isDir && inShown {
			v.lostLinks[dir]++
		} else if !isDir && attr.Nlink > 1 {
			v.lostLinks[node]++
		}
		return nil
	})
}

func (v *view) Stat(node snapshot.Node) (snapshot.Attr, error) {
	attr, err := v.Snapshot.Stat(node)
	if mode, narrowed := v.modes[node]; narrowed {
		attr.Mode = mode
	}
	if lost := v.lostLinks[node]; lost < attr.Nlink {
		attr.Nlink -= lost
	}
	attr.Mtime = min(attr.Mtime, v.latest)
	return attr, err
}

func (v *view) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	if v.hidden[dirEntry{dir, name}] {
		return 0, fs.ErrNotExist
	}
	return v.Snapshot.Lookup(dir, name)
}

func (v *view) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	if v.listed != nil {
		return slices.Clone(v.listed[dir]), nil
	}
	entries, err := v.Snapshot.ReadDir(dir)
	return slices.DeleteFunc(entries, func(e snapshot.Entry) bool { return v.hidden[dirEntry{dir, e.Name}] }), err
}

func (v *view) Xattrs(node snapshot.Node) ([]snapshot.Xattr, error) {
	if v.noXattrs {
		return nil, nil
	}
	return v.Snapshot.Xattrs(node)
}
