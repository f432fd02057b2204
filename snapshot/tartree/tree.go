// Package tartree reads a tar archive as a snapshot.
package tartree

import (
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"sort"

	"github.com/deltafs/deltafs/snapshot"
)

// Tree is an archive's tree, as tar would unpack it.
type Tree struct {
	nodes  []node
	totals snapshot.Totals
	// data holds the files' content. It is the archive, or else spool, a nameless file.
	data  io.ReaderAt
	spool *os.File
}

var _ interface {
	snapshot.Snapshot
	snapshot.HoleFinder
} = (*Tree)(nil)

type node struct {
	snapshot.Attr
	target   string
	xattrs   []snapshot.Xattr
	children map[string]snapshot.Node
	// extents are what is no hole of a file, in order.
	extents []extent
}

// extent has a file's bytes from start to end, which are stored from at on.
type extent struct{ start, end, at int64 }

// Close frees the disk space of the tree.
func (t *Tree) Close() {
	if t.spool != nil {
		_ = t.spool.Close()
	}
}

func (t *Tree) Root() snapshot.Node                         { return 0 }
func (t *Tree) Totals() snapshot.Totals                     { return t.totals }
func (t *Tree) Stat(n snapshot.Node) (snapshot.Attr, error) { return t.nodes[n].Attr, nil }
func (t *Tree) Readlink(n snapshot.Node) (string, error)    { return t.nodes[n].target, nil }
func (t *Tree) Xattrs(n snapshot.Node) ([]snapshot.Xattr, error) {
	return slices.Clone(t.nodes[n].xattrs), nil
}

func (t *Tree) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	if child, found := t.nodes[dir].children[name]; found {
		return child, nil
	}
	return 0, fs.ErrNotExist
}

func (t *Tree) ReadDir(dir snapshot.Node) (entries []snapshot.Entry, err error) {
	children := t.nodes[dir].children
	for _, name := range slices.Sorted(maps.Keys(children)) {
		entries = append(entries, snapshot.Entry{Name: name, Node: children[name], Type: t.nodes[children[name]].Mode.Type()})
	}
	return entries, nil
}

// after returns the extents that end after off.
func (n *node) after(off int64) []extent {
	return n.extents[sort.Search(len(n.extents), func(i int) bool { return n.extents[i].end > off }):]
}

func (t *Tree) ReadAt(file snapshot.Node, p []byte, off int64) (_ int, err error) {
	n := &t.nodes[file]
	if left := max(n.Size-off, 0); left < int64(len(p)) {
		p, err = p[:left], io.EOF
	}
	clear(p)
	for _, e := range n.after(off) {
		start, end := max(e.start, off), min(e.end, off+int64(len(p)))
		if start >= end {
			break
		}
		if _, err := io.ReadFull(io.NewSectionReader(t.data, e.at+start-e.start, end-start), p[start-off:end-off]); err != nil {
			return 0, err
		}
	}
	return len(p), err
}

func (t *Tree) NextData(file snapshot.Node, off int64) (start, end int64, err error) {
	if left := t.nodes[file].after(off); len(left) > 0 {
		return max(left[0].start, off), left[0].end, nil
	}
	return 0, 0, io.EOF
}
