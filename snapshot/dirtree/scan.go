package dirtree

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/snapshot"
)

// Filter reports whether to keep a name, given as a slash-separated path below the
// root. Nothing below a rejected directory is read.
type Filter func(path string, kind snapshot.Mode) bool

// Open scans a directory. Only dir itself may be a symbolic link that is followed.
func Open(dir string) (*Tree, error) { return OpenFiltered(dir, nil) }

// OpenFiltered is [Open] for the names that keep accepts. A nil filter keeps all.
func OpenFiltered(dir string, keep Filter) (*Tree, error) {
	root, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return nil, err
	}
	started := ctimeNow()
	var st unix.Stat_t
	if err := lstatAt(unix.AT_FDCWD, root, &st); err != nil {
		return nil, fmt.Errorf("cannot read %q: %w", dir, err)
	}
	if snapshot.Mode(st.Mode).Type() != snapshot.TypeDir {
		return nil, fmt.Errorf("%q is not a directory", dir)
	}
	s := scanner{
		tree: &Tree{keepsCtime: map[uint64]bool{}, atRest: true}, keep: keep, prefix: strings.TrimSuffix(root, "/") + "/",
		linked: map[identity]snapshot.Node{}, buffer: make([]byte, 32<<10), started: started,
	}
	if _, err := s.add("", root, &st); err != nil {
		return nil, err
	}
	// Scanning a directory appends its children, so this reaches every level.
	for i := 0; i < len(s.tree.nodes); i++ {
		if s.tree.nodes[i].attr.Mode.Type() != snapshot.TypeDir {
			continue
		}
		if err := s.scanDirectory(i); err != nil {
			return nil, err
		}
	}
	return s.tree, nil
}

type scanner struct {
	tree   *Tree
	keep   Filter
	prefix string
	linked map[identity]snapshot.Node
	buffer []byte
	// started is by [ctimeNow].
	started int64
}

func (s *scanner) scanDirectory(index int) error {
	dir := s.tree.nodes[index]
	path := dir.path()
	fd, err := open(path, unix.O_DIRECTORY)
	if err != nil {
		return dir.failure(err)
	}
	defer unix.Close(fd)
	names, err := s.readNames(fd)
	if err != nil {
		return dir.failure(err)
	}
	dir.entries = make([]snapshot.Entry, 0, len(names))
	within := strings.TrimSuffix(path, "/") + "/"
	for _, name := range names {
		var st unix.Stat_t
		if err := lstatAt(fd, name, &st); err != nil {
			return (&node{dir: within, name: name}).failure(err)
		}
		kind := snapshot.Mode(st.Mode).Type()
		if s.keep != nil && !s.keep(within[len(s.prefix):]+name, kind) {
			continue
		}
		child, err := s.add(within, name, &st)
		if err != nil {
			return err
		}
		if kind == snapshot.TypeDir {
			dir.attr.Nlink++
		}
		dir.entries = append(dir.entries, snapshot.Entry{Name: name, Node: child, Type: kind})
	}
	return nil
}

func (s *scanner) readNames(fd int) (names []string, err error) {
	for {
		n, err := retry(func() (int, error) { return unix.ReadDirent(fd, s.buffer) })
		if err != nil || n == 0 {
			slices.Sort(names)
			return slices.Compact(names), err
		}
		_, _, names = unix.ParseDirent(s.buffer[:n], -1, names)
	}
}

// add records a file, or one more name of a file already recorded.
func (s *scanner) add(dir, name string, st *unix.Stat_t) (snapshot.Node, error) {
	id := snapshot.Node(len(s.tree.nodes))
	n := &node{dir: dir, name: name, stamp: stampOf(st)}
	n.attr = snapshot.Attr{Mode: snapshot.Mode(st.Mode), Nlink: 1, UID: st.Uid, GID: st.Gid, Mtime: int64(st.Mtim.Sec)} //nolint:unconvert // Sec is narrower on some systems.
	if st.Nlink > 1 && n.attr.Mode.Type() != snapshot.TypeDir {
		file := identity{n.stamp.Device, n.stamp.Inode}
		if first, seen := s.linked[file]; seen {
			s.tree.nodes[first].attr.Nlink++
			return first, nil
		}
		s.linked[file] = id
	}
	var err error
	switch n.attr.Mode.Type() {
	case snapshot.TypeDir:
		n.attr.Nlink = 2
	case snapshot.TypeRegular:
		n.attr.Size = st.Size
		s.tree.bytes += st.Size
		if st.Blocks*512 < st.Size {
			n.attr.Sparse, err = holes(n.path(), st.Size)
		}
	case snapshot.TypeSymlink:
		n.target, err = os.Readlink(n.path())
		n.attr.Size = int64(len(n.target))
	case snapshot.TypeBlock, snapshot.TypeChar:
		n.attr.Rdev = uint32(st.Rdev)
	}
	if err != nil {
		return 0, n.failure(err)
	}
	s.noteStamp(n)
	s.tree.nodes = append(s.tree.nodes, n)
	return id, nil
}

// holes counts the bytes in a file's holes. A filesystem that cannot tell has none.
func holes(path string, size int64) (total int64, err error) {
	fd, err := open(path, 0)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	for off := int64(0); off < size; {
		hole, err := unix.Seek(fd, off, unix.SEEK_HOLE)
		if err != nil || hole >= size {
			break
		}
		if off, err = unix.Seek(fd, hole, unix.SEEK_DATA); err != nil || off <= hole {
			off = size
		}
		total += min(off, size) - hole
	}
	return total, nil
}

// Contains reports whether path is dir or lies below it, once links are followed.
func Contains(dir, path string) bool {
	resolve := func(path string) string {
		absolute, _ := abspath.Of(path)
		resolved, _ := filepath.EvalSymlinks(absolute)
		return cmp.Or(resolved, absolute)
	}
	relative, err := filepath.Rel(resolve(dir), resolve(path))
	return err == nil && filepath.IsLocal(relative)
}
