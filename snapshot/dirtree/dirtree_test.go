package dirtree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

func sample(t *testing.T) (dir string) {
	dir = t.TempDir()
	testenv.WriteFile(t, dir+"/sub/file", []byte("content"))
	testenv.Check(t, errors.Join(os.Link(dir+"/sub/file", dir+"/hard"), os.Link(dir+"/hard", t.TempDir()+"/outside"), os.Symlink("sub", dir+"/link")))
	return dir
}

func scan(t *testing.T, dir, name string) (*Tree, snapshot.Node) {
	t.Helper()
	tree, err := Open(dir)
	testenv.Check(t, err)
	node, err := snapshot.Resolve(tree, name)
	testenv.Check(t, err)
	return tree, node
}

func list(t *testing.T, tree *Tree) (text string) {
	testenv.Check(t, snapshot.Walk(tree, tree.Root(), func(path string, _ snapshot.Node, attr snapshot.Attr) error {
		text += fmt.Sprintf("%s:%d:%d ", path, attr.Nlink, attr.Size)
		return nil
	}))
	return text
}

func TestLinksAreCountedWithinTheTree(t *testing.T) {
	dir := sample(t)
	tree, file := scan(t, dir, "hard")
	if got, want := list(t, tree), ".:3:0 hard:2:7 link:1:3 sub:2:0 sub/file:2:7 "; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	p := make([]byte, 9)
	if n, err := tree.ReadAt(file, p, 3); string(p[:n]) != "tent" || !errors.Is(err, io.EOF) {
		t.Errorf("read %q, %v", p[:n], err)
	}
	testenv.Check(t, tree.Verify())

	tree, err := OpenFiltered(dir, func(path string, _ snapshot.Mode) bool { return path != "sub/file" })
	testenv.Check(t, err)
	if got, want := list(t, tree), ".:3:0 hard:1:7 link:1:3 sub:2:0 "; got != want {
		t.Errorf("filtered: got %s, want %s", got, want)
	}
}

func TestHolesAreCounted(t *testing.T) {
	dir := sample(t)
	testenv.Check(t, os.Truncate(dir+"/hard", 8<<20))
	tree, file := scan(t, dir, "hard")
	if attr, _ := tree.Stat(file); attr.Sparse < 6<<20 || attr.Sparse >= attr.Size {
		t.Errorf("%+v", attr)
	}
}

func TestChangesAreNoticed(t *testing.T) {
	for name, change := range map[string]func(path string) error{
		"grown":   func(path string) error { return os.Truncate(path, 100) },
		"shrunk":  func(path string) error { return os.Truncate(path, 1) },
		"removed": os.Remove,
		"now a link": func(path string) error {
			return errors.Join(os.Remove(path), os.Symlink("sub/file", path))
		},
		"now a FIFO": func(path string) error { return errors.Join(os.Remove(path), unix.Mkfifo(path, 0o600)) },
	} {
		dir := sample(t)
		tree, file := scan(t, dir, "hard")
		testenv.Check(t, change(dir+"/hard"))
		_, err := tree.ReadAt(file, make([]byte, 7), 0)
		if !errors.Is(err, ErrChanged) || !strings.Contains(err.Error(), "/hard") || !errors.Is(tree.Verify(), ErrChanged) {
			t.Errorf("%s: %v, then %v", name, err, tree.Verify())
		}
	}
}

// tick returns once the kernel gives later ctimes than any so far.
func tick() {
	for now := time.Now().UnixNano(); ctimeNow() <= now; {
		time.Sleep(time.Millisecond)
	}
}

func TestVerifyPassesOverOnlyTheUnreadFilesOfATreeAtRest(t *testing.T) {
	for _, c := range []struct {
		name   string
		during func(dir string)
		after  func(dir string, tree *Tree, file snapshot.Node)
		want   error
	}{
		{name: "a later change to an unread file"},
		{name: "a change to a file whose xattrs were read", want: ErrChanged,
			after: func(_ string, tree *Tree, file snapshot.Node) { _, _ = tree.Xattrs(file) }},
		{name: "a change to a file that was read", want: ErrChanged,
			after: func(_ string, tree *Tree, file snapshot.Node) { _, _ = tree.ReadAt(file, make([]byte, 1), 0) }},
		{name: "a new name", want: ErrChanged,
			after: func(dir string, _ *Tree, _ snapshot.Node) { testenv.WriteFile(t, dir+"/z/new", nil) }},
		{name: "changes to two files while they were scanned", want: ErrChanged,
			during: func(dir string) { testenv.WriteFile(t, dir+"/z/last", []byte("new")) }},
	} {
		dir := t.TempDir()
		testenv.WriteFile(t, dir+"/first", []byte("old"))
		testenv.WriteFile(t, dir+"/z/last", []byte("old"))
		tick()
		tree, err := OpenFiltered(dir, func(path string, _ snapshot.Mode) bool {
			if path == "z" && c.during != nil {
				c.during(dir)
			}
			return true
		})
		testenv.Check(t, err)
		file, err := tree.Lookup(tree.Root(), "first")
		if testenv.Check(t, err); c.after != nil {
			c.after(dir, tree, file)
		}
		if _, lasting := tree.Stamp(file); !lasting {
			c.want = ErrChanged // This filesystem's times prove nothing.
		}
		testenv.WriteFile(t, dir+"/first", []byte("new"))
		if err := tree.Verify(); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, err, c.want)
		}
	}
}

func TestUnreadableFileIsNamed(t *testing.T) {
	dir := sample(t)
	testenv.Check(t, os.Chmod(dir+"/hard", 0))
	tree, file := scan(t, dir, "hard")
	runtime.LockOSThread() // Root gives up its rights on this thread, which ends with the test.
	_ = unix.Setfsuid(65534)
	defer func() { _ = unix.Setfsuid(os.Getuid()) }()
	if _, err := tree.ReadAt(file, make([]byte, 1), 0); !errors.Is(err, fs.ErrPermission) || !strings.Contains(err.Error(), filepath.Base(dir)+"/hard") {
		t.Errorf("got %v", err)
	}
}
