// Package dirtree presents a directory on disk as a snapshot, for publishing.
//
// [Open] records every name and attribute. Content is read on demand and refused if
// the file is no longer the one recorded. A publisher calls [Tree.Verify] last, to
// learn that what it read was one state of the tree.
package dirtree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/snapshot"
)

// ErrChanged marks a tree that was modified after [Open].
var ErrChanged = errors.New("changed while the tree was being read; try again when nothing writes to it")

// Tree is a scanned directory. It holds no descriptors and needs no closing. Link
// counts cover only the names inside it.
type Tree struct {
	nodes []*node
	bytes int64
	// keepsCtime is by device.
	keepsCtime map[uint64]bool
	// atRest is set if the stamps show that nothing changed while the tree was scanned.
	atRest bool
}

var (
	_ snapshot.Snapshot   = (*Tree)(nil)
	_ snapshot.HoleFinder = (*Tree)(nil)
)

type node struct {
	// dir is shared with the node's siblings. It ends with a slash, or is empty for the root.
	dir, name string
	attr      snapshot.Attr
	stamp     Stamp
	target    string
	entries   []snapshot.Entry
	// wasRead is set once the content or the extended attributes have been asked for.
	wasRead atomic.Bool
}

// path is where the node lies on disk.
func (n *node) path() string { return n.dir + n.name }

type identity struct{ device, inode uint64 }

// Root returns the scanned directory.
func (t *Tree) Root() snapshot.Node { return 0 }

// Totals counts the nodes and the bytes of regular files.
func (t *Tree) Totals() snapshot.Totals {
	return snapshot.Totals{Nodes: int64(len(t.nodes)), Bytes: t.bytes}
}

// Stat returns the attributes as they were scanned.
func (t *Tree) Stat(n snapshot.Node) (snapshot.Attr, error) { return t.nodes[n].attr, nil }

// Readlink returns a link's target as it was scanned.
func (t *Tree) Readlink(link snapshot.Node) (string, error) { return t.nodes[link].target, nil }

// ReadDir lists a directory as it was scanned.
func (t *Tree) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	return slices.Clone(t.nodes[dir].entries), nil
}

// Lookup finds a name in a directory.
func (t *Tree) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	entries := t.nodes[dir].entries
	i, found := slices.BinarySearchFunc(entries, name, func(e snapshot.Entry, name string) int { return strings.Compare(e.Name, name) })
	if !found {
		return 0, fs.ErrNotExist
	}
	return entries[i].Node, nil
}

// ReadAt reads a regular file from disk. Errors name the file.
func (t *Tree) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	n := t.nodes[file]
	if n.attr.Mode.Type() != snapshot.TypeRegular || off < 0 {
		return 0, n.failure(fs.ErrInvalid)
	}
	wanted := p[:max(0, min(int64(len(p)), n.attr.Size-off))]
	if err := n.read(wanted, off); err != nil {
		return 0, n.failure(err)
	}
	if len(wanted) < len(p) {
		return len(wanted), io.EOF
	}
	return len(p), nil
}

// NextData implements [snapshot.HoleFinder]. A filesystem that cannot tell has no holes.
func (t *Tree) NextData(file snapshot.Node, off int64) (start, end int64, err error) {
	n := t.nodes[file]
	if start, end = off, n.attr.Size; n.attr.Sparse > 0 {
		n.wasRead.Store(true)
		fd, err := open(n.path(), 0)
		if err != nil {
			return 0, 0, n.failure(err)
		}
		defer unix.Close(fd)
		if start, err = unix.Seek(fd, off, unix.SEEK_DATA); err == nil {
			end, err = unix.Seek(fd, start, unix.SEEK_HOLE)
		}
		if errors.Is(err, unix.ENXIO) {
			return 0, 0, io.EOF
		} else if err != nil {
			return 0, 0, n.failure(err)
		}
	}
	if start >= n.attr.Size {
		return 0, 0, io.EOF
	}
	return start, min(end, n.attr.Size), nil
}

func (n *node) read(p []byte, off int64) error {
	n.wasRead.Store(true)
	fd, err := open(n.path(), 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	for len(p) > 0 {
		count, err := retry(func() (int, error) { return unix.Pread(fd, p, off) })
		if err != nil {
			return err
		}
		if count == 0 {
			return ErrChanged
		}
		p, off = p[count:], off+int64(count)
	}
	var st unix.Stat_t
	return n.unchanged(&st, unix.Fstat(fd, &st))
}

func (n *node) unchanged(st *unix.Stat_t, err error) error {
	if err == nil && stampOf(st) != n.stamp {
		return ErrChanged
	}
	return err
}

// Xattrs reads a node's extended attributes from disk, in order of name.
func (t *Tree) Xattrs(of snapshot.Node) ([]snapshot.Xattr, error) {
	n := t.nodes[of]
	n.wasRead.Store(true)
	path := n.path()
	list, err := sized(func(p []byte) (int, error) { return unix.Llistxattr(path, p) })
	if err != nil && !errors.Is(err, unix.ENOTSUP) {
		return nil, n.failure(err)
	}
	var xattrs []snapshot.Xattr
	for name := range strings.FieldsFuncSeq(string(list), func(r rune) bool { return r == 0 }) {
		value, err := sized(func(p []byte) (int, error) { return unix.Lgetxattr(path, name, p) })
		if err != nil {
			return nil, n.failure(err)
		}
		xattrs = append(xattrs, snapshot.Xattr{Name: name, Value: value})
	}
	slices.SortFunc(xattrs, func(a, b snapshot.Xattr) int { return strings.Compare(a.Name, b.Name) })
	return xattrs, nil
}

// failure names the file. Errors that only a change can cause become ErrChanged.
func (n *node) failure(err error) error {
	for _, gone := range []error{ErrChanged, unix.ENOENT, unix.ENOTDIR, unix.ELOOP, unix.ESPIPE, unix.EISDIR, unix.ENODATA, unix.ERANGE} {
		if errors.Is(err, gone) {
			return fmt.Errorf("%q %w", n.path(), ErrChanged)
		}
	}
	return fmt.Errorf("cannot read %q: %w", n.path(), err)
}

// sized runs a call that tells its result's size when given no buffer.
func sized(call func([]byte) (int, error)) ([]byte, error) {
	size, err := retry(func() (int, error) { return call(nil) })
	if err != nil || size == 0 {
		return nil, err
	}
	p := make([]byte, size)
	if size, err = retry(func() (int, error) { return call(p) }); err != nil {
		return nil, err
	}
	return p[:size], nil
}

// open neither follows a link nor waits on a FIFO that has taken the file's place.
func open(path string, flags int) (int, error) {
	return retry(func() (int, error) {
		return unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC|unix.O_NOFOLLOW|unix.O_NONBLOCK|flags, 0)
	})
}

func lstatAt(dir int, name string, st *unix.Stat_t) error {
	_, err := retry(func() (int, error) { return 0, unix.Fstatat(dir, name, st, unix.AT_SYMLINK_NOFOLLOW) })
	return err
}

// retry hides EINTR, which FUSE and network filesystems return under Go's own signals.
func retry(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}
