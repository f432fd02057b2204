package durable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
)

func setUmask(t *testing.T, mask int) {
	old := unix.Umask(mask)
	t.Cleanup(func() { unix.Umask(old) })
}

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root")
	}
}

// describe returns "MODE UID:GID", and then any access control list as getfacl has it.
func describe(t *testing.T, path string) string {
	t.Helper()
	var st unix.Stat_t
	testenv.Check(t, unix.Stat(path, &st))
	list := strings.Fields(testenv.Run(t, "getfacl", "-acnpsE", path))
	return strings.Join(append([]string{fmt.Sprintf("%o %d:%d", st.Mode&0o7777, st.Uid, st.Gid)}, list...), " ")
}

func give(t *testing.T, path string, mode uint32, uid, gid int, list string) {
	t.Helper()
	testenv.Check(t, errors.Join(os.Chown(path, uid, gid), unix.Chmod(path, mode)))
	if list != "" {
		testenv.Run(t, "setfacl", "-m", list, path)
	}
}

// asUser runs work on a thread of its own that has a user's rights over files.
func asUser(t *testing.T, id int, work func() error) {
	t.Helper()
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // The thread ends with the goroutine.
		_, _ = unix.Setfsgid(id), unix.Setfsuid(id)
		done <- work()
	}()
	testenv.Check(t, <-done)
}

func openDir(t *testing.T) string {
	dir := t.TempDir()
	testenv.Check(t, errors.Join(os.Chmod(filepath.Dir(dir), 0o755), os.Chmod(dir, 0o777)))
	return dir
}

func TestNewFileFollowsTheUmask(t *testing.T) {
	for mask, want := range map[int]uint32{0o077: 0o600, 0o022: 0o644, 0o002: 0o664} {
		setUmask(t, mask)
		path := filepath.Join(t.TempDir(), "file")
		out, err := OutputAt(path, 0o666)
		testenv.Check(t, errors.Join(err, WriteFile(path, nil, 0o666)))
		if got, _ := AccessOf(path); got.Mode&0o7777 != want || out.Access.Mode != got.Mode || out.Exists {
			t.Errorf("umask %o: mode %o, foretold as %+v", mask, got.Mode, out)
		}
	}
}

func TestReplacedFileKeepsItsAccess(t *testing.T) {
	needRoot(t)
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	testenv.WriteFile(t, path, nil)
	testenv.Run(t, "setfacl", "-m", "d:u:77:rw", dir)
	for _, c := range []struct {
		mode uint32
		list string
	}{{0o640, ""}, {0o6755, ""}, {0o444, ""}, {0o600, "u:9:r"}} {
		give(t, path, c.mode, 12, 34, c.list)
		want := describe(t, path)
		testenv.Check(t, WriteFile(path, []byte(want), 0o666))
		if got := describe(t, path); got != want || string(testenv.ReadFile(t, path)) != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestGroupThatCannotBeGivenIsNamed(t *testing.T) {
	needRoot(t)
	path := filepath.Join(openDir(t), "file")
	testenv.WriteFile(t, path, nil)
	for mode, want := range map[uint32]string{
		0o2640: "640 50:50 user::rw- user:12:rw- group::--- group:34:r-- mask::r-- other::---",
		0o4644: "644 50:50",
	} {
		testenv.Run(t, "setfacl", "-b", path)
		give(t, path, mode, 12, 34, "")
		asUser(t, 50, func() error { return WriteFile(path, nil, 0o666) })
		if got := describe(t, path); got != want {
			t.Errorf("%o: got %s, want %s", mode, got, want)
		}
	}
}

func TestAllInAMirrorFollowsItsDirectory(t *testing.T) {
	needRoot(t)
	for _, c := range []struct {
		umask      int
		mode       uint32
		list, file string
	}{
		{0o077, 0o755, "", "644 12:34"},
		{0o000, 0o750, "", "640 12:34"},
		{0o022, 0o2770, "", "660 12:34"},
		{0o022, 0o711, "", "644 12:34"},
		{0o022, 0o1777, "", "644 12:34"},
		{0o022, 0o700, "u:9:x", "640 12:34 user::rw- user:9:r-- group::--- mask::r-- other::---"},
	} {
		setUmask(t, c.umask)
		root := t.TempDir()
		give(t, root, c.mode, 12, 34, c.list)
		access, err := AccessOf(root)
		testenv.Check(t, errors.Join(err, access.MkdirAll(root+"/a/b"), access.WriteFile(root+"/a/b/file", nil)))
		for path, want := range map[string]string{"a": describe(t, root), "a/b": describe(t, root), "a/b/file": c.file} {
			if got := describe(t, filepath.Join(root, path)); got != want {
				t.Errorf("%s: got %s, want %s", path, got, want)
			}
		}
	}
}

func TestLinksResolveAsTheKernelDoes(t *testing.T) {
	dir := t.TempDir()
	testenv.WriteFile(t, dir+"/real/sub/file", nil)
	testenv.Check(t, errors.Join(os.Symlink("real/sub", dir+"/sub"), os.Symlink("sub/file", dir+"/link")))
	for operand, path := range map[string]string{"/link": "/real/sub/file", "/sub/../sub/new": "/real/sub/new", "/sub/../../real/top": "/real/top"} {
		testenv.Check(t, WriteFile(dir+operand, []byte(operand), 0o666))
		if got := testenv.ReadFile(t, dir+path); string(got) != operand {
			t.Errorf("%s holds %q", path, got)
		}
	}
}

func TestOnlyARegularFileIsReplaced(t *testing.T) {
	dir := t.TempDir()
	testenv.Check(t, errors.Join(unix.Mkfifo(dir+"/fifo", 0o600), os.Mkdir(dir+"/dir", 0o700), os.Symlink("nowhere", dir+"/link")))
	for _, name := range []string{"fifo", "dir", "link"} {
		if err := WriteFile(filepath.Join(dir, name), nil, 0o666); err == nil || !strings.Contains(err.Error(), name+" is not a regular file") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestPlantedFileIsNotReplaced(t *testing.T) {
	needRoot(t)
	dir := t.TempDir()
	testenv.WriteFile(t, dir+"/file", nil)
	give(t, dir, 0o1777, 0, 0, "")
	give(t, dir+"/file", 0o600, 12, 12, "")
	if err := WriteFile(dir+"/file", nil, 0o666); err == nil || !strings.Contains(err.Error(), "belongs to another user") {
		t.Error(err)
	}
}

func TestUnfinishedFileLeavesTheOldOne(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	testenv.WriteFile(t, path, []byte("old"))
	for _, end := range []func(*File){(*File).Discard, func(*File) { RemoveLeftovers(dir) }} {
		f, err := Create(path, 0o666)
		testenv.Check(t, err)
		_, err = f.WriteString("new")
		testenv.Check(t, err)
		if access, _ := AccessOf(f.Name()); access.Mode&0o077 != 0 {
			t.Errorf("others can open the unfinished file: %o", access.Mode)
		}
		end(f)
		if entries, _ := os.ReadDir(dir); len(entries) != 1 || string(testenv.ReadFile(t, path)) != "old" {
			t.Errorf("the directory holds %v", entries)
		}
	}
}

func TestErrorsNameTheFinalPath(t *testing.T) {
	path := filepath.Join(t.TempDir(), "missing", "file")
	_, outputErr := OutputAt(path, 0o666)
	for _, err := range []error{WriteFile(path, nil, 0o666), outputErr} {
		if !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), path) {
			t.Error(err)
		}
	}
}
