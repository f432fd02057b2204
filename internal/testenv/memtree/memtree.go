// Package memtree builds small snapshots in memory, for tests.
package memtree

import (
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/snapshot"
)

// Prefixes that make a value of [New] something other than a file's content.
const (
	SymlinkTo  = "-> "
	HardLinkTo = "=> "
)

// Tree is a snapshot in which every node has the same mtime.
type Tree struct {
	nodes []*node
}

type node struct {
	attr     snapshot.Attr
	content  string
	children map[string]snapshot.Node
}

// New returns the tree that has the given content at each path. A path that ends
// in a slash is an empty directory. A hard link must sort after its target.
func New(files map[string]string) *Tree {
	t := &Tree{}
	t.add(snapshot.TypeDir|0o755, "")
	for _, name := range slices.Sorted(maps.Keys(files)) {
		dir, base := path.Split(name)
		if parent := t.makeDirs(dir); base != "" {
			parent.children[base] = t.addFile(files[name])
		}
	}
	return t
}

func (t *Tree) addFile(content string) snapshot.Node {
	if target, ok := strings.CutPrefix(content, SymlinkTo); ok {
		return t.add(snapshot.TypeSymlink|0o777, target)
	}
	target, ok := strings.CutPrefix(content, HardLinkTo)
	if !ok {
		return t.add(snapshot.TypeRegular|0o644, content)
	}
	id, err := snapshot.Resolve(t, target)
	if err != nil {
		panic(err)
	}
	t.nodes[id].attr.Nlink++
	return id
}

func (t *Tree) add(mode snapshot.Mode, content string) snapshot.Node {
	attr := snapshot.Attr{Mode: mode, Nlink: 1, Size: int64(len(content)), Mtime: 1_700_000_000}
	t.nodes = append(t.nodes, &node{attr, content, map[string]snapshot.Node{}})
	return snapshot.Node(len(t.nodes) - 1)
}

func (t *Tree) makeDirs(dir string) *node {
	parent := t.nodes[0]
	for name := range strings.FieldsFuncSeq(dir, func(r rune) bool { return r == '/' }) {
		if _, ok := parent.children[name]; !ok {
			parent.children[name] = t.add(snapshot.TypeDir|0o755, "")
		}
		parent = t.nodes[parent.children[name]]
	}
	return parent
}

var _ snapshot.Snapshot = (*Tree)(nil)

func (t *Tree) Root() snapshot.Node { return 0 }

func (t *Tree) Totals() snapshot.Totals { return snapshot.Totals{Nodes: int64(len(t.nodes))} }

func (t *Tree) Stat(n snapshot.Node) (snapshot.Attr, error) { return t.nodes[n].attr, nil }

func (t *Tree) Readlink(n snapshot.Node) (string, error) { return t.nodes[n].content, nil }

func (t *Tree) Xattrs(snapshot.Node) ([]snapshot.Xattr, error) { return nil, nil }

func (t *Tree) ReadAt(n snapshot.Node, p []byte, off int64) (int, error) {
	return strings.NewReader(t.nodes[n].content).ReadAt(p, off)
}

func (t *Tree) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	if n, ok := t.nodes[dir].children[name]; ok {
		return n, nil
	}
	return 0, fs.ErrNotExist
}

func (t *Tree) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	var entries []snapshot.Entry
	children := t.nodes[dir].children
	for _, name := range slices.Sorted(maps.Keys(children)) {
		entries = append(entries, snapshot.Entry{Name: name, Node: children[name], Type: t.nodes[children[name]].attr.Mode.Type()})
	}
	return entries, nil
}
