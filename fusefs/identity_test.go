package fusefs_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

func TestFreshMountsAgreeOnInodeNumbers(t *testing.T) {
	tree := files{"a": "x", "b": "x", "d/c": "x", "d/link": "=> a"}
	one, other := mountFiles(t, tree), mountFiles(t, tree)
	other.ino("d/link")
	other.ino("d/c")
	numbers := map[uint64]bool{}
	for _, name := range []string{".", "a", "b", "d", "d/c"} {
		if numbers[one.ino(name)] = true; one.ino(name) != other.ino(name) {
			t.Errorf("%s has the numbers %d and %d", name, one.ino(name), other.ino(name))
		}
	}
	if len(numbers) != 5 {
		t.Errorf("five files have the numbers %v", numbers)
	}
}

func TestNoInodeNumberEverNamesASecondFile(t *testing.T) {
	m := mountFiles(t, files{"0/f": "0"})
	names := map[uint64]string{}
	for version := range 5 {
		dir := fmt.Sprint(version)
		m.switchTo(files{dir + "/f": dir})
		for _, name := range []string{dir, dir + "/f"} {
			if earlier, used := names[m.ino(name)]; used || m.ino(name) >= 1<<32 {
				t.Errorf("%s has the number %d, as had %q", name, m.ino(name), earlier)
			}
			names[m.ino(name)] = name
		}
	}
}

func (m mount) handle(name string) unix.FileHandle {
	m.t.Helper()
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, m.path(name), 0)
	testenv.Check(m.t, err)
	return handle
}

// readHandle reads a file, or gives the path of a directory.
func (m mount) readHandle(handle unix.FileHandle) (string, error) {
	root, err := os.Open(m.dir)
	testenv.Check(m.t, err)
	defer root.Close()
	fd, err := unix.OpenByHandleAt(int(root.Fd()), handle, unix.O_RDONLY|unix.O_CLOEXEC)
	if err != nil {
		return "", err
	}
	f := os.NewFile(uintptr(fd), "handle")
	defer f.Close()
	data, err := io.ReadAll(f)
	if errors.Is(err, unix.EISDIR) {
		return os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
	}
	return string(data), err
}

// evict makes the kernel forget all that is not in use, as memory pressure would.
func (m mount) evict() {
	testenv.Check(m.t, unix.Mount("", m.dir, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
}

func TestFileHandleReachesItsOwnFileOrNone(t *testing.T) {
	m := mountFiles(t, files{"d/e/same": "same", "changed": "old"})
	dir, same, changed := m.handle("d/e"), m.handle("d/e/same"), m.handle("changed")
	m.switchTo(files{"d/e/same": "same", "changed": "new"})
	m.evict()
	if got, err := m.readHandle(same); got != "same" {
		t.Errorf("the unchanged file reads %q, %v", got, err)
	}
	m.evict()
	if got, err := m.readHandle(dir); got != m.path("d/e") {
		t.Errorf("the directory is %q, %v", got, err)
	}
	if got, err := m.readHandle(changed); got != "old" && !errors.Is(err, unix.ESTALE) {
		t.Errorf("the replaced file reads %q, %v", got, err)
	}
	other := mountFiles(t, files{"d/e/same": "other"})
	other.ino("d/e/same")
	if got, err := other.readHandle(same); !errors.Is(err, unix.ESTALE) {
		t.Errorf("on another mount the handle reads %q, %v", got, err)
	}
}

// holey says that each file's bytes 10 to 20 are its only data.
type holey struct{ *memtree.Tree }

func (h holey) Stat(node snapshot.Node) (snapshot.Attr, error) {
	attr, err := h.Tree.Stat(node)
	attr.Sparse = max(attr.Size-10, 0)
	return attr, err
}

func (holey) NextData(_ snapshot.Node, off int64) (start, end int64, err error) {
	if off >= 20 {
		return 0, 0, io.EOF
	}
	return max(off, 10), 20, nil
}

func TestSeekingFindsHoles(t *testing.T) {
	tree := memtree.New(files{"f": strings.Repeat("x", 30)})
	sparse, dense := mountSnapshot(t, holey{tree}, nil), mountSnapshot(t, tree, nil)
	const none = -1
	for _, c := range []struct {
		m                mount
		from, data, hole int64
	}{
		{sparse, 0, 10, 0}, {sparse, 10, 10, 20}, {sparse, 19, 19, 20}, {sparse, 20, none, 20}, {sparse, 30, none, none},
		{dense, 5, 5, 30}, {dense, 30, none, none},
	} {
		f, err := os.Open(filepath.Join(c.m.dir, "f"))
		testenv.Check(t, err)
		for whence, want := range map[int]int64{unix.SEEK_DATA: c.data, unix.SEEK_HOLE: c.hole} {
			if got, err := f.Seek(c.from, whence); want == none && !errors.Is(err, unix.ENXIO) || want != none && (got != want || err != nil) {
				t.Errorf("seeking from %d with whence %d gives %d, %v; want %d", c.from, whence, got, err, want)
			}
		}
		testenv.Check(t, f.Close())
	}
}

func TestOverlongNameIsRefused(t *testing.T) {
	m := mountFiles(t, files{strings.Repeat("n", 255): "x"})
	m.ino(strings.Repeat("n", 255))
	if _, err := os.Lstat(m.path(strings.Repeat("n", 1000))); !errors.Is(err, unix.ENAMETOOLONG) {
		t.Errorf("got %v", err)
	}
}
