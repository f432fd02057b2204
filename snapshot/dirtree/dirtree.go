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
	"sort"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/snapshot"
)

// ErrChanged marks a tree that was modified after [Open].
var ErrChanged = errors.New("changed while the tree was being read; try again when nothing writes to it")

// Tree is a scanned directory. It holds no descriptors and needs no closing. Link
// counts cover only the names inside it.
type Tree struct {
	// dirs starts with one that holds only the root, under its whole path.
	dirs    []directory
	classes []class
	// sparse has the bytes in holes, for the files that have any.
	sparse map[snapshot.Node]int64
	totals snapshot.Totals
	// atRest is set if the stamps show that nothing changed while the tree was scanned.
	atRest bool
	// only is the name given to [OpenFile].
	only string
}

var (
	_ snapshot.Snapshot   = (*Tree)(nil)
	_ snapshot.HoleFinder = (*Tree)(nil)
)

// directory has the entries of one, in order of name. A [snapshot.Node] is the number of a
// directory and a position in it.
type directory struct {
	// path ends with a slash. text has each name, followed for a link by a NUL and its target.
	path, text string
	entries    []entry
}

// entry is small and has no pointers, since a tree may have millions.
type entry struct {
	inode              uint64
	size, mtime, ctime int64
	mtimeNanos         uint32
	// textEnd is where its part of the directory's text ends.
	textEnd, classNumber uint32
	// links is 0 for a further name of a file, whose inode is then the file's node.
	links uint32
	// dir is the number of a directory's content.
	dir uint32
	// wasRead is set once the content or the extended attributes have been asked for.
	wasRead atomic.Bool
}

// class is what many entries have in common.
type class struct {
	device         uint64
	mode           snapshot.Mode
	uid, gid, rdev uint32
	keepsCtime     bool
}

func nodeAt(dir uint32, position int) snapshot.Node {
	return snapshot.Node(dir)<<32 | snapshot.Node(position)
}

// node is an entry, with what it takes to read it.
type node struct {
	*entry
	*class
	in       *directory
	position int
}

func (t *Tree) node(id snapshot.Node) node {
	dir, position := &t.dirs[id>>32], int(uint32(id))
	e := &dir.entries[position]
	return node{e, &t.classes[e.classNumber], dir, position}
}

func (d *directory) nameAt(position int) (name, target string) {
	var start uint32
	if position > 0 {
		start = d.entries[position-1].textEnd
	}
	name, target, _ = strings.Cut(d.text[start:d.entries[position].textEnd], "\x00")
	return name, target
}

// path is where the node lies on disk.
func (n node) path() string {
	name, _ := n.in.nameAt(n.position)
	return n.in.path + name
}

func (n node) stamp() Stamp {
	return Stamp{n.device, n.inode, n.size, n.mtime*int64(time.Second) + int64(n.mtimeNanos), n.ctime}
}

// Root returns the scanned directory.
func (t *Tree) Root() snapshot.Node { return 0 }

// Totals counts the nodes and the bytes of regular files.
func (t *Tree) Totals() snapshot.Totals { return t.totals }

// Stat returns the attributes as they were scanned.
func (t *Tree) Stat(id snapshot.Node) (snapshot.Attr, error) {
	n := t.node(id)
	attr := snapshot.Attr{Mode: n.mode, Nlink: n.links, UID: n.uid, GID: n.gid, Rdev: n.rdev, Mtime: n.mtime}
	switch n.mode.Type() {
	case snapshot.TypeRegular:
		attr.Size, attr.Sparse = n.size, t.sparse[id]
	case snapshot.TypeSymlink:
		_, target := n.in.nameAt(n.position)
		attr.Size = int64(len(target))
	}
	return attr, nil
}

// Readlink returns a link's target as it was scanned.
func (t *Tree) Readlink(link snapshot.Node) (string, error) {
	_, target := t.dirs[link>>32].nameAt(int(uint32(link)))
	return target, nil
}

func (t *Tree) entryAt(dir uint32, position int) snapshot.Entry {
	id := nodeAt(dir, position)
	n := t.node(id)
	if n.links == 0 {
		id = snapshot.Node(n.inode)
	}
	name, _ := n.in.nameAt(position)
	return snapshot.Entry{Name: name, Node: id, Type: n.mode.Type()}
}

// content returns the number of a node's directory, and how many entries that has.
func (t *Tree) content(id snapshot.Node) (dir uint32, count int) {
	if dir = t.node(id).dir; dir > 0 {
		count = len(t.dirs[dir].entries)
	}
	return dir, count
}

// ReadDir lists a directory as it was scanned.
func (t *Tree) ReadDir(id snapshot.Node) ([]snapshot.Entry, error) {
	dir, count := t.content(id)
	entries := make([]snapshot.Entry, count)
	for i := range entries {
		entries[i] = t.entryAt(dir, i)
	}
	return entries, nil
}

// Lookup finds a name in a directory.
func (t *Tree) Lookup(id snapshot.Node, name string) (snapshot.Node, error) {
	dir, count := t.content(id)
	i, found := sort.Find(count, func(i int) int { return strings.Compare(name, t.entryAt(dir, i).Name) })
	if !found {
		return 0, fs.ErrNotExist
	}
	return t.entryAt(dir, i).Node, nil
}

// ReadAt reads a regular file from disk. Errors name the file.
func (t *Tree) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	n := t.node(file)
	if n.mode.Type() != snapshot.TypeRegular || off < 0 {
		return 0, failure(n.path(), fs.ErrInvalid)
	}
	wanted := p[:max(0, min(int64(len(p)), n.size-off))]
	if err := n.read(wanted, off); err != nil {
		return 0, failure(n.path(), err)
	}
	if len(wanted) < len(p) {
		return len(wanted), io.EOF
	}
	return len(p), nil
}

// NextData implements [snapshot.HoleFinder]. A filesystem that cannot tell has no holes.
func (t *Tree) NextData(file snapshot.Node, off int64) (start, end int64, err error) {
	n := t.node(file)
	if start, end = off, n.size; t.sparse[file] > 0 {
		n.wasRead.Store(true)
		fd, err := open(n.path(), 0)
		if err != nil {
			return 0, 0, failure(n.path(), err)
		}
		defer unix.Close(fd)
		if start, err = unix.Seek(fd, off, unix.SEEK_DATA); err == nil {
			end, err = unix.Seek(fd, start, unix.SEEK_HOLE)
		}
		if errors.Is(err, unix.ENXIO) {
			return 0, 0, io.EOF
		} else if err != nil {
			return 0, 0, failure(n.path(), err)
		}
	}
	if start >= n.size {
		return 0, 0, io.EOF
	}
	return start, min(end, n.size), nil
}

func (n node) read(p []byte, off int64) error {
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

func (n node) unchanged(st *unix.Stat_t, err error) error {
	if err == nil && stampOf(st) != n.stamp() {
		return ErrChanged
	}
	return err
}

// Xattrs reads a node's extended attributes from disk, in order of name.
func (t *Tree) Xattrs(of snapshot.Node) ([]snapshot.Xattr, error) {
	n := t.node(of)
	n.wasRead.Store(true)
	path := n.path()
	list, err := sized(func(p []byte) (int, error) { return unix.Llistxattr(path, p) })
	if err != nil && !errors.Is(err, unix.ENOTSUP) {
		return nil, failure(n.path(), err)
	}
	var xattrs []snapshot.Xattr
	for name := range strings.FieldsFuncSeq(string(list), func(r rune) bool { return r == 0 }) {
		value, err := sized(func(p []byte) (int, error) { return unix.Lgetxattr(path, name, p) })
		if err != nil {
			return nil, failure(n.path(), err)
		}
		xattrs = append(xattrs, snapshot.Xattr{Name: name, Value: value})
	}
	slices.SortFunc(xattrs, func(a, b snapshot.Xattr) int { return strings.Compare(a.Name, b.Name) })
	return xattrs, nil
}

// failure names the file. Errors that only a change can cause become ErrChanged.
func failure(path string, err error) error {
	for _, gone := range []error{ErrChanged, unix.ENOENT, unix.ENOTDIR, unix.ELOOP, unix.ESPIPE, unix.EISDIR, unix.ENODATA, unix.ERANGE} {
		if errors.Is(err, gone) {
			return fmt.Errorf("%q %w", path, ErrChanged)
		}
	}
	return fmt.Errorf("cannot read %q: %w", path, err)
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
