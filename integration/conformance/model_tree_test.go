package conformance

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

// modelTree is a directory that changes at random.
type modelTree struct {
	t    *testing.T
	rand *rand.Rand
	root string
}

var modelNames = []string{
	"a", "b", "c", "d", "lib", "A", ".hidden", "a b", " ", "-rf", "*", `"`, `\`, "%2F", "new\nline", "\x01", "caf\xe9", "caf\u00e9", "cafe\u0301",
	"...", "a.gz", strings.Repeat("n", 255),
}

// modelUser is somebody who reads the tree. The first group is the primary one.
type modelUser struct {
	uid    int
	groups []int
}

var modelUsers = []modelUser{{1001, []int{2001}}, {1002, []int{2002, 2001}}, {1003, []int{2003}}}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// pick returns a path of one of the types, or of any; or "" if there is none.
func (m *modelTree) pick(types ...fs.FileMode) string {
	var paths []string
	testenv.Check(m.t, filepath.WalkDir(m.root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && path != m.root && (len(types) == 0 || slices.Contains(types, entry.Type())) {
			paths = append(paths, path)
		}
		return err
	}))
	if len(paths) == 0 {
		return ""
	}
	return oneOf(m.rand, paths...)
}

// freePath returns a name that nothing has.
func (m *modelTree) freePath() string {
	for {
		dir := m.pick(fs.ModeDir)
		if dir == "" || len(dir) > 1000 || m.rand.IntN(4) == 0 {
			dir = m.root
		}
		path := filepath.Join(dir, oneOf(m.rand, modelNames...))
		if _, err := os.Lstat(path); err != nil {
			return path
		} else if m.rand.IntN(20) == 0 {
			return filepath.Join(dir, fmt.Sprint(m.rand.Uint64()))
		}
	}
}

func (m *modelTree) content() []byte {
	size := oneOf(m.rand, 0, 1, m.rand.IntN(300), m.rand.IntN(5000), 4096, 128<<10, m.rand.IntN(400<<10))
	if m.rand.IntN(3) == 0 {
		return []byte(strings.Repeat(fmt.Sprintln("line", m.rand.IntN(3)), size)[:size])
	}
	return []byte(Incompressible(byte(m.rand.Uint32()), size))
}

// create makes a node of any type.
func (m *modelTree) create(path string) error {
	switch m.rand.IntN(12) {
	case 0, 1, 2:
		return os.Mkdir(path, 0o755)
	case 3:
		return os.Symlink(oneOf(m.rand, "", "../", "/")+oneOf(m.rand, modelNames...), path)
	case 4:
		return unix.Mknod(path, oneOf[uint32](m.rand, unix.S_IFIFO, unix.S_IFSOCK, unix.S_IFCHR, unix.S_IFBLK)|0o600, m.rand.IntN(256)|240<<8)
	case 5:
		if other := m.pick(0); other != "" {
			return os.Link(other, path)
		}
	}
	return os.WriteFile(path, m.content(), 0o644)
}

// overwrite changes a few bytes, and neither the size nor the time.
func (m *modelTree) overwrite(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	data := testenv.ReadFile(m.t, path)
	for i := 0; i < 3 && len(data) > 0; i++ {
		data[m.rand.IntN(len(data))]++
	}
	return errors.Join(os.WriteFile(path, data, 0), os.Chtimes(path, info.ModTime(), info.ModTime()))
}

func (m *modelTree) setList(path string) error {
	rights := func() uint16 { return oneOf[uint16](m.rand, 0, 1, 4, 5, 5, 7) }
	user := oneOf(m.rand, modelUsers...)
	list := acl.Of(0o700).With(acl.Entry{Tag: acl.OwningGroup, Perm: rights()}).With(acl.Entry{Tag: acl.Mask, Perm: rights()}).
		With(acl.Entry{Tag: acl.Other, Perm: rights()}).
		With(oneOf(m.rand, acl.Entry{Tag: acl.User, ID: uint32(user.uid), Perm: rights()}, acl.Entry{Tag: acl.Group, ID: uint32(user.groups[0]), Perm: rights()}))
	name := acl.AccessName
	if info, err := os.Stat(path); err == nil && info.IsDir() && m.rand.IntN(3) == 0 {
		name = acl.DefaultName
	}
	return unix.Setxattr(path, name, list.Encode(), 0)
}

// move renames a node, or swaps two. Neither may come to lie below itself.
func move(from, to string, flags uint) error {
	if strings.HasPrefix(to, from+"/") || strings.HasPrefix(from, to+"/") || len(to) > 1000 {
		return nil
	}
	return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, flags)
}

// change makes one random change, and says which.
func (m *modelTree) change() string {
	type change struct {
		name  string
		types []fs.FileMode
		apply func(path string) error
	}
	file, fileOrDir := []fs.FileMode{0}, []fs.FileMode{0, fs.ModeDir}
	add := change{"add beside", nil, func(string) error { return m.create(m.freePath()) }}
	c := oneOf(m.rand, add, add, add,
		change{"remove", nil, os.RemoveAll},
		change{"replace", nil, func(path string) error { return errors.Join(os.RemoveAll(path), m.create(path)) }},
		change{"rename", nil, func(path string) error { return move(path, m.freePath(), 0) }},
		change{"swap", nil, func(path string) error { return move(path, m.pick(), unix.RENAME_EXCHANGE) }},
		change{"link", file, func(path string) error { return os.Link(path, m.freePath()) }},
		change{"copy", file, func(path string) error { return os.WriteFile(m.freePath(), testenv.ReadFile(m.t, path), 0o644) }},
		change{"overwrite", file, m.overwrite}, change{"overwrite", file, m.overwrite},
		change{"prepend", file, func(path string) error {
			return os.WriteFile(path, append([]byte("more"), testenv.ReadFile(m.t, path)...), 0)
		}},
		change{"truncate", file, func(path string) error { return os.Truncate(path, m.rand.Int64N(300<<10)) }},
		change{"chmod", fileOrDir, func(path string) error {
			return unix.Chmod(path, oneOf[uint32](m.rand, 0o600, 0o640, 0o604, 0o644, 0o711, 0o750, 0o755, 0o1777, 0o6755))
		}},
		change{"chown", nil, func(path string) error {
			return os.Lchown(path, oneOf(m.rand, modelUsers...).uid, oneOf(m.rand, modelUsers...).groups[0])
		}},
		change{"touch", nil, func(path string) error {
			when := unix.Timeval{Sec: oneOf[int64](m.rand, 0, FixedTime, 1<<31+5)}
			return unix.Lutimes(path, []unix.Timeval{when, when})
		}},
		change{"set an xattr of", fileOrDir, func(path string) error {
			return unix.Setxattr(path, oneOf(m.rand, "user.a", "user.b", "trusted.c"), []byte(oneOf(m.rand, modelNames...)), 0)
		}},
		change{"set the ACL of", fileOrDir, m.setList}, change{"set the ACL of", fileOrDir, m.setList},
		change{"drop the ACL of", fileOrDir, func(path string) error { return unix.Setxattr(path, acl.AccessName, nil, 0) }},
	)
	path := m.pick(c.types...)
	if path == "" {
		c = add
	}
	testenv.Check(m.t, c.apply(path))
	return fmt.Sprintf("%s %.60q", c.name, strings.TrimPrefix(path, m.root))
}

// modelVersion is what a mount must show of a published tree, by path.
type modelVersion struct {
	described map[string]string
	// readers says who may read, in the words of readersOf.
	readers map[string]string
	// listed marks the paths at or below an ACL. There a mount may deny more than the tree.
	listed map[string]bool
}

func (m *modelTree) record() modelVersion {
	v := modelVersion{listed: map[string]bool{}}
	v.described = DescribeTree(m.t, m.root, func(path string, kind fs.FileMode) (string, error) {
		name, _ := filepath.Rel(m.root, path)
		value := make([]byte, 4096)
		size, err := unix.Lgetxattr(path, acl.AccessName, value)
		v.listed[name] = err == nil || v.listed[filepath.Dir(name)]
		text, describeErr := DescribeFully(path, kind)
		if err == nil {
			var st unix.Stat_t
			testenv.Check(m.t, unix.Lstat(path, &st))
			plain := snapshot.PlainMode(snapshot.Attr{Mode: snapshot.Mode(st.Mode)}, []snapshot.Xattr{{Name: acl.AccessName, Value: value[:size]}})
			text = strings.Replace(text, fmt.Sprintf(" mode %o ", st.Mode), fmt.Sprintf(" mode %o ", plain), 1)
		}
		for _, list := range []string{acl.AccessName, acl.DefaultName} {
			if size, err := unix.Lgetxattr(path, list, value); err == nil {
				text = strings.Replace(text, fmt.Sprintf(" %s=%q", list, value[:size]), "", 1)
			}
		}
		return text, describeErr
	}, nil)
	v.readers = readersOf(m.t, m.root, v.paths())
	return v
}

func (v modelVersion) paths() (paths []string) {
	for path := range v.described {
		paths = append(paths, path)
	}
	slices.Sort(paths)
	return paths
}

// readersOf asks the kernel which of modelUsers may read each path below root. It gives
// each of them a digit.
func readersOf(t *testing.T, root string, paths []string) map[string]string {
	dir, err := os.Open(root)
	testenv.Check(t, err)
	defer dir.Close()
	readers, done := map[string]string{}, make(chan error)
	for i, user := range modelUsers {
		go func() {
			runtime.LockOSThread() // The thread, which alone changes its user, ends with the goroutine.
			err := errors.Join(unix.Setgroups(user.groups), unix.Setfsgid(user.groups[0]), unix.Setfsuid(user.uid))
			for _, path := range paths {
				switch denied := mayRead(int(dir.Fd()), path); {
				case denied == nil:
					readers[path] += fmt.Sprint(i)
				case !errors.Is(denied, unix.EACCES):
					err = errors.Join(err, fmt.Errorf("%q: %w", path, denied))
				}
			}
			done <- err
		}()
		testenv.Check(t, <-done)
	}
	return readers
}

// mayRead opens a file or a directory, and only looks at anything else.
func mayRead(dir int, path string) error {
	var st unix.Stat_t
	if err := unix.Fstatat(dir, path, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG && st.Mode&unix.S_IFMT != unix.S_IFDIR {
		return err
	}
	fd, err := unix.Openat(dir, path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}
