package iso9660

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

// awkwardTree has what readers get wrong.
func awkwardTree(t testing.TB) string {
	dir := t.TempDir()
	for _, name := range []string{
		".gitignore", "gitignore", "etc.", "semi;1", "empty", "caf\xe9/é", strings.Repeat("n", 255), "a/b/c/d/e/f/g/h/i/j/deep",
	} {
		testenv.WriteFile(t, filepath.Join(dir, name), bytes.Repeat([]byte(strings.TrimPrefix(name, "empty")), 400))
	}
	for i := range 100 {
		testenv.WriteFile(t, filepath.Join(dir, "many", fmt.Sprint("file-", i)), fmt.Append(nil, i))
	}
	for name, target := range map[string]string{
		"relative": "../a/./b", "absolute": "/etc/passwd", "root": "/",
		"long": strings.Repeat("component/", 60) + strings.Repeat("x", 255),
	} {
		testenv.Check(t, os.Symlink(target, filepath.Join(dir, name)))
	}
	testenv.Check(t, os.Link(filepath.Join(dir, "etc."), filepath.Join(dir, "many", "link")))
	testenv.Check(t, unix.Chmod(filepath.Join(dir, "gitignore"), 0o6751))
	testenv.Check(t, unix.Chmod(filepath.Join(dir, "a/b/c/d/e/f/g/h"), 0o1777))
	testenv.Check(t, unix.Mkfifo(filepath.Join(dir, "fifo"), 0o600))
	testenv.Check(t, os.Chtimes(filepath.Join(dir, "empty"), time.Time{}, time.Unix(1e9, 0)))
	if os.Geteuid() == 0 {
		testenv.Check(t, os.Chown(filepath.Join(dir, "etc."), 1234, 70000))
		testenv.Check(t, unix.Mknod(filepath.Join(dir, "device"), unix.S_IFCHR|0o600, int(unix.Mkdev(240, 300))))
	}
	return dir
}

func makeISO(t testing.TB, dir string, before []string, after ...string) []byte {
	path := filepath.Join(t.TempDir(), "image.iso")
	testenv.Run(t, "xorriso", slices.Concat([]string{"-padding", "0"}, before, []string{"-outdev", path, "-map", dir, "/"}, after)...)
	return testenv.ReadFile(t, path)
}

func open(t testing.TB, image []byte) *Reader {
	t.Helper()
	r, err := Open(bytes.NewReader(image), int64(len(image)))
	testenv.Check(t, err)
	return r
}

func content(s snapshot.Snapshot, node snapshot.Node) ([]byte, error) {
	file, err := snapshot.Open(s, node)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(file, 1<<20))
}

// describe returns a line for each path.
func describe(s snapshot.Snapshot) (map[string]string, error) {
	lines := map[string]string{}
	firstName := map[snapshot.Node]string{}
	return lines, snapshot.Walk(s, s.Root(), func(path string, node snapshot.Node, attr snapshot.Attr) (err error) {
		var data []byte
		var target string
		switch attr.Mode.Type() {
		case snapshot.TypeRegular:
			data, err = content(s, node)
		case snapshot.TypeSymlink:
			target, err = s.Readlink(node)
		case snapshot.TypeDir:
			attr.Size, attr.Nlink = 0, 0
		}
		if firstName[node] == "" {
			firstName[node] = path
		}
		lines[path] = fmt.Sprintf("%+v %q %q %q", attr, firstName[node], target, data)
		return err
	})
}

func TestRockRidgeReadsAsItsSource(t *testing.T) {
	dir := awkwardTree(t)
	for name, options := range map[string][]string{
		"default":           {},
		"with Joliet":       {"-joliet", "on"},
		"Rock Ridge 1.12":   {"-compliance", "new_rr:rec_mtime_off"},
		"moved directories": {"-compliance", "deep_paths_off:long_paths_off", "-rr_reloc_dir", "RR_MOVED"},
	} {
		t.Run(name, func(t *testing.T) { expectTree(t, makeISO(t, dir, append(options, "-hardlinks", "on")), dir) })
	}
}

// expectTree compares an image with its source, but for the folder of moved directories.
func expectTree(t *testing.T, image []byte, dir string) {
	t.Helper()
	source, err := dirtree.Open(dir)
	testenv.Check(t, err)
	want, err := describe(source)
	testenv.Check(t, err)
	got, err := describe(open(t, image))
	delete(got, "rr_moved")
	if err != nil || len(got) != len(want) {
		t.Errorf("%d of %d paths, %v", len(got), len(want), err)
	}
	for path := range want {
		if got[path] != want[path] {
			t.Errorf("%q:\n got %.900s\nwant %.900s", path, got[path], want[path])
		}
	}
}

func genisoimage(t testing.TB, dir string, options ...string) []byte {
	return []byte(testenv.Run(t, "genisoimage", append(append([]string{"-quiet", "-no-pad"}, options...), dir)...))
}

func ordinaryTree(t testing.TB) string {
	dir := t.TempDir()
	for _, name := range []string{"noext", "dot.", "Read.me", "sub/é日本.txt"} {
		testenv.WriteFile(t, filepath.Join(dir, name), []byte(name))
	}
	return dir
}

func TestRockRidgeOfOtherWriters(t *testing.T) {
	dir := ordinaryTree(t)
	testenv.Check(t, os.Chmod(filepath.Join(dir, "noext"), 0o600))
	testenv.Check(t, os.Symlink("../noext", filepath.Join(dir, "sub", "link")))
	for _, options := range []string{"-R -J -XA", "-R -apple", "-R -iso-level 4", "-R -udf"} {
		t.Run(options, func(t *testing.T) { expectTree(t, genisoimage(t, dir, strings.Fields(options)...), dir) })
	}
	t.Run("bsdtar", func(t *testing.T) {
		testenv.Check(t, os.Chmod(dir, 0o555)) // bsdtar gives every root this mode.
		defer func() { testenv.Check(t, os.Chmod(dir, 0o755)) }()
		image := []byte(testenv.Run(t, "bsdtar", "-cf", "-", "--format", "iso9660", "--options", "rockridge=strict", "-C", dir, "."))
		// It also dates the root by its own clock.
		reader := open(t, image)
		root, err := reader.Stat(reader.Root())
		testenv.Check(t, errors.Join(err, os.Chtimes(dir, time.Time{}, time.Unix(root.Mtime, 0))))
		expectTree(t, image, dir)
	})
	t.Run("long links and deep directories", func(t *testing.T) {
		// genisoimage writes the lengths of these entries modulo 256. On some others it hangs.
		for _, parts := range []int{25, 40, 59, 79} {
			testenv.Check(t, os.Symlink(strings.Repeat("abcdefgh/", parts)+strings.Repeat("x", parts%7+1), filepath.Join(dir, fmt.Sprint("link", parts))))
		}
		testenv.WriteFile(t, filepath.Join(dir, strings.Repeat("d/", 18), strings.Repeat("n", 255)), []byte("deep"))
		expectTree(t, genisoimage(t, dir, "-R"), dir)
	})
}

func pathsOf(t *testing.T, image []byte) string {
	t.Helper()
	lines, err := describe(open(t, image))
	testenv.Check(t, err)
	return strings.Join(slices.Sorted(maps.Keys(lines)), " ")
}

func TestNamesWithoutRockRidge(t *testing.T) {
	dir := ordinaryTree(t)
	const asGiven = ". Read.me dot. noext sub sub/é日本.txt"
	for _, c := range []struct {
		name  string
		image []byte
		want  string
	}{
		{"plain", makeISO(t, dir, []string{"-local_charset", "UTF-8", "-rockridge", "off"}), ". DOT_ NOEXT READ.ME SUB SUB/___.TXT"},
		{"Joliet", genisoimage(t, dir, "-input-charset", "utf-8", "-J"), asGiven},
		{"Joliet on XA", genisoimage(t, dir, "-input-charset", "utf-8", "-J", "-XA"), asGiven},
		{"Joliet with versions", makeISO(t, dir, []string{"-local_charset", "UTF-8", "-rockridge", "off", "-joliet", "on", "-compliance", "only_iso_version_off:no_j_force_dots_off"}), asGiven},
		{"ISO 9660:1999", genisoimage(t, dir, "-iso-level", "4"), asGiven},
	} {
		if got := pathsOf(t, c.image); got != c.want {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
		r := open(t, c.image)
		if attr, err := r.Stat(r.Root()); err != nil || attr.Mode != snapshot.TypeDir|0o555 {
			t.Errorf("%s: the root has mode %o, %v", c.name, attr.Mode, err)
		}
	}
}

func TestLongJolietNamesAreCutBetweenCharacters(t *testing.T) {
	dir, long := t.TempDir(), "ab"+strings.Repeat("日", 98)
	for _, name := range []string{long + "1", long + "2"} {
		testenv.WriteFile(t, filepath.Join(dir, strings.ReplaceAll(name, "日", "Q")), nil)
	}
	image := bytes.ReplaceAll(genisoimage(t, dir, "-J", "-joliet-long"), bytes.Repeat([]byte("\x00Q"), 98), bytes.Repeat([]byte("\x65\xe5"), 98))
	if got, want := pathsOf(t, image), ". "+long[:245]+";2 "+long[:254]; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestJolietIsPreferredToExtensionsThatAreNotRockRidge(t *testing.T) {
	image := genisoimage(t, ordinaryTree(t), "-R", "-J")
	for _, entry := range []string{"RR\x05\x01", "PX\x24\x01", "TF\x1a\x01", "NM\x0a\x01"} {
		image = bytes.ReplaceAll(image, []byte(entry), []byte("AA"+entry[2:]))
	}
	if got := pathsOf(t, image); !strings.Contains(got, " noext ") {
		t.Errorf("got %s", got)
	}
}

func compressibleTree(t testing.TB) string {
	dir := t.TempDir()
	text := bytes.Repeat([]byte("some text "), 10000)
	testenv.WriteFile(t, filepath.Join(dir, "packed"), slices.Concat(text, make([]byte, 300000), text))
	return dir
}

func TestCompressedFilesRead(t *testing.T) {
	dir := compressibleTree(t)
	for _, options := range []string{"block_size=32k", "block_size=128k", "version_2=on", "version_2=on:susp_z2=on"} {
		image := makeISO(t, dir, []string{"-zisofs", options}, "-set_filter", "--zisofs", "/packed", "--")
		if len(image) > 200000 {
			t.Errorf("%s: an image of %d bytes is not compressed", options, len(image))
		}
		expectTree(t, image, dir)
	}
	packed := filepath.Join(t.TempDir(), "packed")
	testenv.Run(t, "mkzftree", dir, packed)
	r := open(t, genisoimage(t, packed, "-R", "-z"))
	got := make([]byte, 40000)
	n, err := r.ReadAt(resolve(t, r, "packed"), got, 499995-35000)
	if want := testenv.ReadFile(t, filepath.Join(dir, "packed"))[499995-35000:]; !bytes.Equal(got[:n], want) || !errors.Is(err, io.EOF) {
		t.Errorf("a read across blocks and the end gave %d bytes, %v", n, err)
	}
}

func resolve(t testing.TB, r *Reader, path string) snapshot.Node {
	t.Helper()
	node, err := snapshot.Resolve(r, path)
	testenv.Check(t, err)
	return node
}

func TestNodesDoNotDependOnTheOrderOfVisits(t *testing.T) {
	image := makeISO(t, awkwardTree(t), []string{"-hardlinks", "on"})
	paths := []string{"many/link", "a/b/c/d/e/f/g/h/i/j/deep", "many/file-7", "etc.", "a/b"}
	first, second := open(t, image), open(t, image)
	nodes := map[string]snapshot.Node{}
	for _, path := range paths {
		nodes[path] = resolve(t, first, path)
	}
	for _, path := range slices.Backward(paths) {
		if node := resolve(t, second, path); node != nodes[path] {
			t.Errorf("%s is node %d, and then %d", path, nodes[path], node)
		}
	}
	if data, err := content(open(t, image), nodes["many/file-7"]); string(data) != "7" {
		t.Errorf("a new reader, given only the node, reads %q, %v", data, err)
	}
}

func TestTimes(t *testing.T) {
	const created, modified, longForm = 1, 2, 0x80
	for _, c := range []struct {
		flags  byte
		stamps string
		want   int64
	}{
		{modified, "\x46\x01\x02\x01\x00\x00\x04", 86400},
		{modified, "\x46\x01\x02\x00\x00\x00\x7f", 86400},
		{created | modified, "\x50\x01\x01\x00\x00\x00\x00\x46\x01\x01\x17\x00\x00\xfc", 86400},
		{modified | longForm, "1970010201000000\x04", 86400},
		{modified | longForm, "0000000000000000\x00", 0},
		{modified, "\x00\x00\x00\x00\x00\x00\x00", 0},
		{created | modified, "\x46\x01\x02\x00\x00\x00\x00", 0},
	} {
		var rr rockRidge
		if rr.setTime(c.flags, []byte(c.stamps)); rr.mtime != c.want {
			t.Errorf("%#x %q: got %d, want %d", c.flags, c.stamps, rr.mtime, c.want)
		}
	}
}
