package publish

import (
	"cmp"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/snapshot"
)

// graft is a tree with a node of another at a path that it lacks. The lowest bits of a
// node say which of them it belongs to.
type graft struct {
	trees [2]*view
	// added has the new entry of each directory on the way to the path.
	added map[snapshot.Node]snapshot.Entry
	// mtime is that of the directories that neither tree has.
	mtime int64
}

const (
	ofBase = iota
	ofAdded
	ofNeither
	owners
)

// newGraft puts top, a node of added, at a path of base.
func newGraft(base *view, path string, added *view, top snapshot.Node) (*graft, error) {
	attr, err := added.Stat(top)
	g := &graft{trees: [2]*view{base, added}, added: map[snapshot.Node]snapshot.Entry{}, mtime: attr.Mtime}
	dir, names := g.Root(), strings.Split(path, "/")
	for i, name := range names[:len(names)-1] {
		entries, err := g.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		entry := snapshot.Entry{Name: name, Node: snapshot.Node(i*owners + ofNeither), Type: snapshot.TypeDir}
		if at, found := findEntry(entries, name); !found {
			g.added[dir] = entry
		} else if entry = entries[at]; entry.Type != snapshot.TypeDir {
			return nil, fmt.Errorf("%q is not a directory in the current version", strings.Join(names[:i+1], "/"))
		}
		dir = entry.Node
	}
	g.added[dir] = snapshot.Entry{Name: names[len(names)-1], Node: top*owners + ofAdded, Type: attr.Mode.Type()}
	return g, err
}

func findEntry(entries []snapshot.Entry, name string) (int, bool) {
	return slices.BinarySearchFunc(entries, name, func(e snapshot.Entry, name string) int { return cmp.Compare(e.Name, name) })
}

func (g *graft) Root() snapshot.Node { return g.trees[ofBase].Root()*owners + ofBase }

func (g *graft) Totals() snapshot.Totals {
	a, b := g.trees[ofBase].Totals(), g.trees[ofAdded].Totals()
	return snapshot.Totals{Nodes: a.Nodes + b.Nodes, Bytes: a.Bytes + b.Bytes}
}

func (g *graft) Stat(node snapshot.Node) (attr snapshot.Attr, err error) {
	attr = snapshot.Attr{Mode: snapshot.TypeDir | 0o755, Nlink: 2, Mtime: g.mtime}
	if node%owners != ofNeither {
		attr, err = g.trees[node%owners].Stat(node / owners)
	}
	if attr.Nlink > 1 && attr.Mode.Type() == snapshot.TypeDir && g.added[node].Type == snapshot.TypeDir {
		attr.Nlink++
	}
	return attr, err
}

func (g *graft) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	if entry, ok := g.added[dir]; ok && entry.Name == name {
		return entry.Node, nil
	} else if dir%owners == ofNeither {
		return 0, fs.ErrNotExist
	}
	node, err := g.trees[dir%owners].Lookup(dir/owners, name)
	return node*owners + dir%owners, err
}

func (g *graft) ReadDir(dir snapshot.Node) (entries []snapshot.Entry, err error) {
	if dir%owners != ofNeither {
		entries, err = g.trees[dir%owners].ReadDir(dir / owners)
	}
	for i, e := range entries {
		entries[i].Node, entries[i].Number = e.Node*owners+dir%owners, 0
	}
	if entry, ok := g.added[dir]; ok {
		at, _ := findEntry(entries, entry.Name)
		entries = slices.Insert(entries, at, entry)
	}
	return entries, err
}

func (g *graft) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	return g.trees[file%owners].ReadAt(file/owners, p, off)
}

func (g *graft) NextData(file snapshot.Node, off int64) (start, end int64, err error) {
	return g.trees[file%owners].NextData(file/owners, off)
}

func (g *graft) Readlink(link snapshot.Node) (string, error) {
	return g.trees[link%owners].Readlink(link / owners)
}

func (g *graft) Xattrs(node snapshot.Node) ([]snapshot.Xattr, error) {
	if node%owners == ofNeither {
		return nil, nil
	}
	return g.trees[node%owners].Xattrs(node / owners)
}

// Origin returns the snapshot that a node of the tree comes from, or nil, and its node there.
func (j *Job) Origin(node snapshot.Node) (snapshot.Snapshot, snapshot.Node) {
	g, grafted := j.source.view.Snapshot.(*graft)
	if !grafted {
		return j.source.view.Snapshot, node
	} else if node%owners == ofNeither {
		return nil, 0
	}
	return g.trees[node%owners].Snapshot, node / owners
}
