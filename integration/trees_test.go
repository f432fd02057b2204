package integration

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
)

// files gives each path its content. A path ending in a slash is a directory, and
// content starting with symlinkTo a symbolic link.
type files = map[string]string

const symlinkTo = "-> "

// fixedTime is the mtime of all that writeTree makes, so edits show in content alone.
const fixedTime = 1_700_000_000

// writeTree returns a new directory with the given files.
func writeTree(t testing.TB, tree files) string {
	t.Helper()
	root := filepath.Join(t.TempDir(), "tree")
	testenv.Check(t, os.Mkdir(root, 0o755))
	for name, content := range tree {
		dir, base := filepath.Split(root + "/" + name)
		testenv.Check(t, os.MkdirAll(dir, 0o755))
		if target, ok := strings.CutPrefix(content, symlinkTo); ok {
			testenv.Check(t, os.Symlink(target, dir+base))
		} else if base != "" {
			testenv.WriteFile(t, dir+base, []byte(content))
		}
	}
	testenv.Check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, _ error) error {
		return unix.Lutimes(path, []unix.Timeval{{Sec: fixedTime}, {Sec: fixedTime}})
	}))
	return root
}

// expectSameContent compares the paths, types, bytes and link targets of two trees,
// apart from paths that match a pattern in ignore.
func expectSameContent(t testing.TB, got, want string, ignore ...string) {
	t.Helper()
	expectSame(t, describeTree(t, got, describeContent, ignore), describeTree(t, want, describeContent, ignore))
}

// expectSameTree compares all that stat and getxattr say too, but not inode numbers
// or the sizes of directories.
func expectSameTree(t testing.TB, got, want string) {
	t.Helper()
	expectSame(t, describeTree(t, got, describeFully, nil), describeTree(t, want, describeFully, nil))
}

func expectSame(t testing.TB, got, want map[string]string) {
	t.Helper()
	all := maps.Clone(got)
	maps.Copy(all, want)
	var differences []string
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if got[name] != want[name] {
			differences = append(differences, fmt.Sprintf("%q\n   got %s\n  want %s", name, got[name], want[name]))
		}
	}
	if len(differences) > 0 {
		t.Fatalf("%d paths differ:\n%s", len(differences), strings.Join(differences[:min(len(differences), 8)], "\n"))
	}
}

func describeTree(t testing.TB, root string, describe func(string, fs.FileMode) (string, error), ignore []string) map[string]string {
	t.Helper()
	tree := map[string]string{}
	testenv.Check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		name, _ := filepath.Rel(root, path)
		ignored := slices.ContainsFunc(ignore, func(pattern string) bool {
			matches, _ := filepath.Match(pattern, name)
			return matches
		})
		switch {
		case err != nil:
		case !ignored:
			tree[name], err = describe(path, entry.Type())
		case entry.IsDir():
			return fs.SkipDir
		}
		return err
	}))
	return tree
}

func describeContent(path string, kind fs.FileMode) (string, error) {
	if kind == fs.ModeSymlink {
		target, err := os.Readlink(path)
		return symlinkTo + target, err
	}
	if !kind.IsRegular() {
		return kind.String(), nil
	}
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	hash := sha256.New()
	size, err := io.Copy(hash, f)
	return fmt.Sprintf("%d bytes %.8x", size, hash.Sum(nil)), err
}

func describeFully(path string, kind fs.FileMode) (string, error) {
	text, err := describeContent(path, kind)
	var st syscall.Stat_t
	if err == nil {
		err = syscall.Lstat(path, &st)
	}
	text += fmt.Sprintf(" mode %o owner %d:%d mtime %d links %d device %x", st.Mode, st.Uid, st.Gid, st.Mtim.Sec, st.Nlink, st.Rdev)
	var names, value [4096]byte
	n, _ := unix.Llistxattr(path, names[:]) // An image without xattrs has no such call.
	for _, name := range slices.Sorted(strings.SplitSeq(string(names[:max(n, 0)]), "\x00")) {
		if name != "" && err == nil {
			n, err = unix.Lgetxattr(path, name, value[:])
			text += fmt.Sprintf(" %s=%q", name, value[:max(n, 0)])
		}
	}
	return text, err
}

// mksquashfs returns the path of an image of tree, made by the real tool.
func mksquashfs(t testing.TB, tree string, options ...string) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "image.sqfs")
	testenv.Run(t, "mksquashfs", append([]string{tree, image, "-quiet", "-no-progress"}, options...)...)
	return image
}
