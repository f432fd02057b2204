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
func OpenFiltered(dir string, keep Filter) (*Tree, error) { return scanTree(dir, keep, "") }

// OpenFile is [Open] for one file of a directory. Nothing else there is looked at, or must stay the same.
func OpenFile(dir, name string) (*Tree, error) { return scanTree(dir, nil, name) }

func scanTree(dir string, keep Filter, only string) (*Tree, error) {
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
		tree: &Tree{dirs: make([]directory, 1), sparse: map[snapshot.Node]int64{}, atRest: true, only: only},
		keep: keep, prefix: strings.TrimSuffix(root, "/") + "/", buffer: make([]byte, 32<<10), started: started,
		linked: map[identity]snapshot.Node{}, classes: map[class]uint32{}, keepsCtime: map[uint64]bool{},
	}
	err = s.add(0, root, &st)
	s.tree.dirs[0].text = root
	// Scanning a directory appends those in it, so this reaches every level.
	for i := 0; err == nil && i < len(s.pending); i++ {
		err = s.scanDirectory(s.tree.node(s.pending[i]))
	}
	if err != nil {
		return nil, err
	}
	return s.tree, nil
}

type identity struct{ device, inode uint64 }

type scanner struct {
	tree    *Tree
	keep    Filter
	prefix  string
	pending []snapshot.Node
	linked  map[identity]snapshot.Node
	classes map[class]uint32
	// keepsCtime is by device.
	keepsCtime map[uint64]bool
	// text is that of the directory being scanned.
	buffer, text []byte
	// started is by [ctimeNow].
	started int64
}

func (s *scanner) scanDirectory(dir node) error {
	path := dir.path()
	fd, err := open(path, unix.O_DIRECTORY)
	if err != nil {
		return failure(path, err)
	}
	defer unix.Close(fd)
	names, err := s.readNames(fd)
	if err != nil {
		return failure(path, err)
	}
	within := strings.TrimSuffix(path, "/") + "/"
	dir.dir, s.text = uint32(len(s.tree.dirs)), s.text[:0]
	s.tree.dirs = append(s.tree.dirs, directory{path: within, entries: make([]entry, 0, len(names))})
	var st unix.Stat_t
	for _, name := range names {
		if err := lstatAt(fd, name, &st); err != nil {
			return failure(within+name, err)
		}
		kind := snapshot.Mode(st.Mode).Type()
		if s.keep != nil && !s.keep(within[len(s.prefix):]+name, kind) {
			continue
		}
		if err := s.add(dir.dir, name, &st); err != nil {
			return failure(within+name, err)
		}
		if kind == snapshot.TypeDir {
			dir.links++
		}
	}
	s.tree.dirs[dir.dir].text = string(s.text)
	return nil
}

func (s *scanner) readNames(fd int) (names []string, err error) {
	if s.tree.only != "" {
		return []string{s.tree.only}, nil
	}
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
func (s *scanner) add(number uint32, name string, st *unix.Stat_t) (err error) {
	t, stamp, kind := s.tree, stampOf(st), snapshot.Mode(st.Mode).Type()
	dir := &t.dirs[number]
	id := nodeAt(number, len(dir.entries))
	dir.entries, s.text = append(dir.entries, entry{
		inode: stamp.Inode, size: stamp.Size, ctime: stamp.Ctime, links: 1, classNumber: s.classOf(dir, name, st),
		mtime: int64(st.Mtim.Sec), mtimeNanos: uint32(st.Mtim.Nsec), //nolint:unconvert // Sec is narrower on some systems.
	}), append(s.text, name...)
	n := t.node(id)
	n.textEnd, t.atRest = uint32(len(s.text)), t.atRest && stamp.Ctime < s.started && n.lasts()
	if st.Nlink > 1 && kind != snapshot.TypeDir {
		file := identity{stamp.Device, stamp.Inode}
		if first, seen := s.linked[file]; seen {
			t.node(first).links++
			n.inode, n.links = uint64(first), 0
			return nil
		}
		s.linked[file] = id
	}
	switch t.totals.Nodes++; kind {
	case snapshot.TypeDir:
		n.links, s.pending = 2, append(s.pending, id)
	case snapshot.TypeRegular:
		if t.totals.Bytes += st.Size; st.Blocks*512 < st.Size {
			t.sparse[id], err = holes(dir.path+name, st.Size)
		}
	case snapshot.TypeSymlink:
		var target string
		target, err = os.Readlink(dir.path + name)
		s.text = append(append(s.text, 0), target...)
		n.textEnd = uint32(len(s.text))
	}
	return err
}

func (s *scanner) classOf(dir *directory, name string, st *unix.Stat_t) uint32 {
	c := class{device: stampOf(st).Device, mode: snapshot.Mode(st.Mode), uid: st.Uid, gid: st.Gid}
	if c.mode.Type() == snapshot.TypeBlock || c.mode.Type() == snapshot.TypeChar {
		c.rdev = uint32(st.Rdev)
	}
	number, known := s.classes[c]
	if !known {
		number = uint32(len(s.tree.classes))
		s.classes[c] = number
		c.keepsCtime = s.checkDevice(c, dir.path+name)
		s.tree.classes = append(s.tree.classes, c)
	}
	return number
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
