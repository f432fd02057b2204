package iso9660

import (
	"cmp"
	"fmt"
	"io/fs"
	"reflect"
	"slices"

	"github.com/deltafs/deltafs/snapshot"
)

// A node is a number taken from the image, so that it does not depend on the order
// in which directories are listed. Its two low bits say what the number is.
const (
	nodeByRecord snapshot.Node = iota
	nodeByListing
	nodeByContent
	nodeBySerial

	nodeKindBits = 2
)

// ownNode is the node that only in's record has. Records are longer than 32 bytes.
func (in *inode) ownNode() snapshot.Node {
	return snapshot.Node(in.recordOffset/32)<<nodeKindBits + nodeByRecord
}

// sharedNode is the node that in has in common with its other names, if any.
func (in *inode) sharedNode() snapshot.Node {
	isDir := in.Mode.Type() == snapshot.TypeDir
	switch {
	case in.flaw != nil || !isDir && in.Nlink == 1:
	case len(in.extents) > 0 && isDir:
		return snapshot.Node(in.extents[0].Offset/minBlockSize)<<nodeKindBits | nodeByListing
	case len(in.extents) > 0:
		return snapshot.Node(in.extents[0].Offset/minBlockSize)<<nodeKindBits | nodeByContent
	case in.serial != 0 && !isDir:
		return snapshot.Node(in.serial)<<nodeKindBits | nodeBySerial
	}
	return in.ownNode()
}

// isSameFile reports whether two records can be names of one file.
func (in *inode) isSameFile(other *inode) bool {
	return in.Attr == other.Attr && in.target == other.target && slices.Equal(in.extents, other.extents) &&
		(in.zisofs == nil) == (other.zisofs == nil) && reflect.DeepEqual(in.xattrs, other.xattrs)
}

// inode returns a node of the given type, or with 0 of any.
func (r *Reader) inode(node snapshot.Node, want snapshot.Mode) (*inode, error) {
	in := r.known(node)
	if in == nil {
		var err error
		if in, err = r.search(node); err != nil {
			return nil, err
		}
	}
	if in == nil || want != 0 && in.Mode.Type() != want {
		return nil, fmt.Errorf("node %d: %w", node, fs.ErrInvalid)
	}
	return in, nil
}

func (r *Reader) known(node snapshot.Node) *inode {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.inodes[node]
}

// search lists directories, level by level, until it meets a node that an earlier
// reader of the image gave out. A directory that cannot be read is an error only if it does not.
func (r *Reader) search(node snapshot.Node) (*inode, error) {
	var unread error
	seen := map[snapshot.Node]bool{}
	for queue := []snapshot.Node{r.root}; len(queue) > 0 && r.known(node) == nil; queue = queue[1:] {
		dir, err := r.directory(queue[0])
		if err != nil {
			unread = cmp.Or(unread, err)
			continue
		}
		for _, entry := range dir.entries {
			if entry.Type == snapshot.TypeDir && !seen[entry.Node] {
				seen[entry.Node], queue = true, append(queue, entry.Node)
			}
		}
	}
	if in := r.known(node); in != nil {
		return in, nil
	}
	return nil, unread
}

// sound returns a node of the given type whose content can be served.
func (r *Reader) sound(node snapshot.Node, want snapshot.Mode) (*inode, error) {
	in, err := r.inode(node, want)
	if err == nil && in.flaw != nil {
		return nil, in.fail(in.flaw)
	}
	return in, err
}

// directory lists a node. It holds no lock while it reads, as that may wait for the
// network.
func (r *Reader) directory(node snapshot.Node) (*directory, error) {
	in, err := r.inode(node, snapshot.TypeDir)
	if err != nil {
		return nil, err
	}
	if in.flaw != nil || len(in.extents) == 0 {
		return &directory{flaw: in.flaw}, nil
	}
	r.mu.RLock()
	dir := in.directory
	r.mu.RUnlock()
	if dir != nil {
		return dir, nil
	}
	listing, err := r.volume.list(in.extents[0])
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if in.directory == nil {
		in.directory, err = r.admit(listing)
	}
	return in.directory, err
}

// admit gives the inodes of a listing their nodes. The caller holds the lock.
func (r *Reader) admit(l *lister) (*directory, error) {
	// A moved directory's first block counts twice, once for its parent.
	if r.listed+l.taken > 2*r.volume.size {
		return nil, errOverlap
	}
	if len(r.inodes)+len(l.inodes) > maxNodes {
		return nil, fmt.Errorf("the image has more than the limit of %d entries", maxNodes)
	}
	r.listed += l.taken
	dir := &directory{entries: make([]snapshot.Entry, len(l.inodes)), flaw: l.flaw}
	for i, in := range l.inodes {
		node := r.nodeFor(in)
		r.inodes[node] = cmp.Or(r.inodes[node], in)
		dir.entries[i] = snapshot.Entry{Name: in.name, Node: node, Type: r.inodes[node].Mode.Type()}
	}
	return dir, nil
}

// nodeFor joins hard links, and cuts off a directory that has been met elsewhere.
func (r *Reader) nodeFor(in *inode) snapshot.Node {
	node := in.sharedNode()
	switch known := r.inodes[node]; {
	case known == nil:
		return node
	case in.Mode.Type() == snapshot.TypeDir:
		in.flaw = damaged("directory cycle: it is listed in two places")
	case in.isSameFile(known):
		return node
	}
	return in.ownNode()
}
