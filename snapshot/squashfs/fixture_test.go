package squashfs

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

func TestMain(m *testing.M) {
	testenv.EnterMountNamespace()
	os.Exit(m.Run())
}

func text(seed, size int) []byte {
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	var out []byte
	for len(out) < size {
		out = fmt.Appendf(out, "RDEPEND=\"dev-libs/lib%d\"\n", random.IntN(500))
	}
	return out[:size]
}

func noise(size int) []byte {
	out := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(out)
	return out
}

// oddTree returns a directory with every kind of node and of file layout.
func oddTree(t testing.TB) string {
	dir := testenv.Tmpfs(t, 64<<20)
	at := func(name string) string { return filepath.Join(dir, name) }
	files := map[string][]byte{
		"empty": nil, "small": text(1, 100), "copy": text(1, 100), "a/b/c/deep": text(2, 5000),
		"block": text(3, 1<<17), "large": text(4, 300_000), "large copy": text(4, 300_000), "large other": text(5, 300_000),
		"noise": noise(140_000), "holes": slices.Concat(make([]byte, 1<<20), text(6, 9), make([]byte, 1<<18)),
		"caf\xe9 \n": text(7, 10), strings.Repeat("n", 255): text(8, 10),
	}
	for i := range 600 {
		files[fmt.Sprintf("wide/%s%04d", strings.Repeat("x", i%60), i)] = text(i, i%300)
	}
	for name, data := range files {
		testenv.WriteFile(t, at(name), data)
	}
	for _, err := range []error{
		os.Mkdir(at("vacant"), 0o700), os.Link(at("small"), at("a/hard")), os.Link(at("large"), at("a/b/hard")),
		os.Symlink("../small", at("a/link")), os.Symlink(strings.Repeat("t", 4000), at("long link")),
		unix.Mknod(at("char"), unix.S_IFCHR|0o600, int(unix.Mkdev(300, 70000))), unix.Mknod(at("disk"), unix.S_IFBLK|0o600, 0x801),
		unix.Mknod(at("fifo"), unix.S_IFIFO|0o600, 0), unix.Mknod(at("socket"), unix.S_IFSOCK|0o600, 0), os.Link(at("fifo"), at("a/fifo")),
		os.Chown(at("block"), 1000, 4_000_000_000), unix.Chmod(at("block"), 0o7755),
		unix.Utimes(at("copy"), []unix.Timeval{{Sec: 1}, {Sec: 2_000_000_000}}),
		unix.Setxattr(at("small"), "user.empty", nil, 0), unix.Setxattr(at("small"), "security.label", []byte("s"), 0),
	} {
		testenv.Check(t, err)
	}
	for i, name := range []string{"small", "a", "a/link", "char", "fifo", "socket", "wide"} {
		testenv.Check(t, unix.Lsetxattr(at(name), "trusted.shared", text(9, 9000), 0))
		testenv.Check(t, unix.Lsetxattr(at(name), "trusted.own", text(i, 30), 0))
	}
	return dir
}

func mksquashfs(t testing.TB, dir, options string) string {
	t.Helper()
	image := filepath.Join(t.TempDir(), "image.sqfs")
	testenv.Run(t, "mksquashfs", append([]string{dir, image, "-quiet", "-no-progress", "-mem", "64M"}, strings.Fields(options)...)...)
	return image
}

func openImage(t testing.TB, path string) *Reader {
	t.Helper()
	data := testenv.ReadFile(t, path)
	r, err := Open(bytes.NewReader(data), int64(len(data)))
	testenv.Check(t, err)
	return r
}

func openTree(t testing.TB, dir string) *dirtree.Tree {
	t.Helper()
	tree, err := dirtree.Open(dir)
	testenv.Check(t, err)
	return tree
}

func resolve(t testing.TB, s snapshot.Snapshot, path string) snapshot.Node {
	t.Helper()
	node, err := snapshot.Resolve(s, path)
	testenv.Check(t, err)
	return node
}

// record is everything that a path shows.
type record struct {
	path, firstPath, content, xattrs string
	attr                             snapshot.Attr
}

// describe reads all of a snapshot, finding each name both by listing and by lookup.
func describe(s snapshot.Snapshot) (records []record, err error) {
	firstPaths, nodes := map[snapshot.Node]string{}, map[string]snapshot.Node{".": s.Root()}
	err = snapshot.Walk(s, s.Root(), func(path string, node snapshot.Node, attr snapshot.Attr) (err error) {
		if found, err := s.Lookup(nodes[filepath.Dir(path)], filepath.Base(path)); path != "." && (err != nil || found != node) {
			return fmt.Errorf("%q: lookup gives %#x, not %#x: %w", path, found, node, err)
		}
		nodes[path] = node
		if firstPaths[node] == "" {
			firstPaths[node] = path
		}
		r := record{path: path, firstPath: firstPaths[node], attr: attr}
		r.attr.Sparse = 0
		switch attr.Mode.Type() {
		case snapshot.TypeDir:
			r.attr.Size = 0
		case snapshot.TypeSymlink:
			r.content, err = s.Readlink(node)
		case snapshot.TypeRegular:
			content := make([]byte, min(attr.Size, 2<<20))
			for off := 0; off < len(content) && err == nil; off += 100_000 {
				_, err = s.ReadAt(node, content[off:min(off+100_000, len(content))], int64(off))
			}
			r.content = string(content)
		}
		if err != nil {
			return err
		}
		xattrs, err := s.Xattrs(node)
		slices.SortFunc(xattrs, func(a, b snapshot.Xattr) int { return strings.Compare(a.Name, b.Name) })
		for _, xattr := range xattrs {
			r.xattrs += xattr.Name + "=" + string(xattr.Value) + " "
		}
		records = append(records, r)
		return err
	})
	return records, err
}

func assertSameTree(t testing.TB, want, got snapshot.Snapshot) {
	t.Helper()
	wanted, err := describe(want)
	testenv.Check(t, err)
	records, err := describe(got)
	testenv.Check(t, err)
	for i := range min(len(wanted), len(records)) {
		if records[i] != wanted[i] {
			t.Fatalf("got %.60v\nwant %.60v", fmtRecord(records[i]), fmtRecord(wanted[i]))
		}
	}
	if len(records) != len(wanted) {
		t.Fatalf("%d paths, not %d", len(records), len(wanted))
	}
}

func fmtRecord(r record) []string {
	return []string{r.path, r.firstPath, r.content, r.xattrs, fmt.Sprint(r.attr)}
}

type readerFunc func(p []byte, off int64) (int, error)

func (f readerFunc) ReadAt(p []byte, off int64) (int, error) { return f(p, off) }
