package harness

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
)

// EveryKindOfInode returns a tree with all that SquashFS can store.
func EveryKindOfInode(t *testing.T) string {
	noise := make([]byte, 300_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	tree := Files{
		"empty": "", "emptydir/": "", "text": strings.Repeat("compressible ", 90_000), "noise": string(noise),
		"twin": string(noise), "exact": strings.Repeat("x", 128<<10), "a/b/c/é ü\n": "odd name", "suid": "#!",
		"link": SymlinkTo + strings.Repeat("long/", 200), strings.Repeat("n", 255): "long name",
		"code": string(testenv.ReadFile(t, testenv.Tool(t, "cat"))),
	}
	for i := range 700 {
		tree[fmt.Sprintf("wide/entry-with-a-long-name-%04d", i)] = fmt.Sprint(i)
	}
	root := WriteTree(t, tree)
	at := func(name string) string { return filepath.Join(root, name) }
	socket, err := net.ListenUnix("unix", &net.UnixAddr{Name: at("socket")})
	testenv.Check(t, err)
	socket.SetUnlinkOnClose(false)
	for _, err := range []error{
		socket.Close(), os.Link(at("text"), at("a/hard")), unix.Mkfifo(at("fifo"), 0o600),
		unix.Mknod(at("char"), unix.S_IFCHR|0o666, int(unix.Mkdev(1, 3))),
		unix.Mknod(at("block"), unix.S_IFBLK|0o660, int(unix.Mkdev(259, 70_000))),
		os.Chown(at("suid"), 1234, 70_000), unix.Chmod(at("suid"), 0o6755), unix.Chmod(at("emptydir"), 0o1777),
		os.WriteFile(at("sparse"), []byte("head"), 0o644), os.Truncate(at("sparse"), 3<<20),
		unix.Setxattr(at("text"), "user.one", []byte("1"), 0), unix.Setxattr(at("text"), "user.empty", nil, 0),
		unix.Setxattr(at("a"), "security.label", noise[:500], 0), unix.Lsetxattr(at("link"), "trusted.link", []byte("l"), 0),
		unix.Setxattr(at("char"), "trusted.device", []byte("d"), 0),
	} {
		testenv.Check(t, err)
	}
	return root
}

func Sha256Of(data string) string {
	sum := sha256.Sum256([]byte(data))
	return string(sum[:])
}

func ExpectSameFile(t *testing.T, got, want string) {
	t.Helper()
	if !bytes.Equal(testenv.ReadFile(t, got), testenv.ReadFile(t, want)) {
		t.Fatalf("%s differs from %s", got, want)
	}
}

// Files gives each path its content. A path ending in a slash is a directory, and
// content starting with SymlinkTo a symbolic link.
type Files = map[string]string

const SymlinkTo = "-> "

// FixedTime is the mtime of all that WriteTree makes, so edits show in content alone.
const FixedTime = 1_700_000_000

// WriteTree returns a new directory with the given files.
func WriteTree(t testing.TB, tree Files) string {
	t.Helper()
	root := filepath.Join(t.TempDir(), "tree")
	testenv.Check(t, os.Mkdir(root, 0o755))
	for name, content := range tree {
		dir, base := filepath.Split(root + "/" + name)
		testenv.Check(t, os.MkdirAll(dir, 0o755))
		if target, ok := strings.CutPrefix(content, SymlinkTo); ok {
			testenv.Check(t, os.Symlink(target, dir+base))
		} else if base != "" {
			testenv.WriteFile(t, dir+base, []byte(content))
		}
	}
	testenv.Check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, _ error) error {
		return unix.Lutimes(path, []unix.Timeval{{Sec: FixedTime}, {Sec: FixedTime}})
	}))
	return root
}

// ExpectSameContent compares the paths, types, bytes and link targets of two trees,
// apart from paths that match a pattern in ignore.
func ExpectSameContent(t testing.TB, got, want string, ignore ...string) {
	t.Helper()
	ExpectSame(t, DescribeTree(t, got, DescribeContent, ignore), DescribeTree(t, want, DescribeContent, ignore))
}

// ExpectSameTree compares all that stat and getxattr say too, but not inode numbers
// or the sizes of directories.
func ExpectSameTree(t testing.TB, got, want string) {
	t.Helper()
	ExpectSame(t, DescribeTree(t, got, DescribeFully, nil), DescribeTree(t, want, DescribeFully, nil))
}

func ExpectSame(t testing.TB, got, want map[string]string) {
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

func DescribeTree(t testing.TB, root string, describe func(string, fs.FileMode) (string, error), ignore []string) map[string]string {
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

func DescribeContent(path string, kind fs.FileMode) (string, error) {
	if kind == fs.ModeSymlink {
		target, err := os.Readlink(path)
		return SymlinkTo + target, err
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

func DescribeFully(path string, kind fs.FileMode) (string, error) {
	text, err := DescribeContent(path, kind)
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

// Mksquashfs returns the path of an image of tree, made by the real tool.
func Mksquashfs(t testing.TB, tree string, options ...string) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "image.sqfs")
	testenv.Run(t, "mksquashfs", append([]string{tree, image, "-quiet", "-no-progress"}, options...)...)
	return image
}
