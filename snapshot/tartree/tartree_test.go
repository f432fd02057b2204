package tartree_test

import (
	"archive/tar"
	"bytes"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
	"github.com/deltafs/deltafs/snapshot/tartree"
)

func archive(t *testing.T, headers ...tar.Header) []byte {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, h := range headers {
		testenv.Check(t, w.WriteHeader(&h))
		_, _ = w.Write(bytes.Repeat([]byte("x"), int(h.Size)))
	}
	testenv.Check(t, w.Close())
	return out.Bytes()
}

// inputs returns an archive as a stream and as a file.
func inputs(data []byte) []io.Reader {
	return []io.Reader{bytes.NewReader(data), io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))}
}

func TestWhatGNUTarPacksIsTheTree(t *testing.T) {
	dir := t.TempDir()
	testenv.WriteFile(t, dir+"/a/"+strings.Repeat("n", 150), bytes.Repeat([]byte("text"), 100_000))
	testenv.WriteFile(t, dir+"/empty", nil)
	testenv.WriteFile(t, dir+"/sparse", []byte("start"))
	testenv.Check(t, os.Truncate(dir+"/sparse", 1<<20))
	testenv.Check(t, os.Link(dir+"/sparse", dir+"/a/twin"))
	testenv.Check(t, os.Symlink("/etc/passwd", dir+"/link"))
	testenv.Check(t, unix.Mkfifo(dir+"/fifo", 0o640))
	want, err := dirtree.Open(dir)
	testenv.Check(t, err)
	for _, flags := range []string{"-S --format=gnu", "-S --format=posix", "-Sz --format=posix --sparse-version=0.1", "-z"} {
		data, err := exec.Command("tar", append(strings.Fields(flags), "-cf", "-", "-C", dir, ".")...).Output()
		testenv.Check(t, err)
		for _, in := range inputs(data) {
			tree, err := tartree.Read(t.Context(), in)
			testenv.Check(t, err)
			testenv.Check(t, snapshot.Walk(want, want.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) error {
				twin, err := snapshot.Resolve(tree, name)
				testenv.Check(t, err)
				got, _ := tree.Stat(twin)
				if name == "sparse" && flags != "-z" && got.Sparse != 1<<20-4096 {
					t.Errorf("%s: %d bytes are holes", flags, got.Sparse)
				}
				if got.Sparse = attr.Sparse; attr.Mode.Type() == snapshot.TypeDir {
					got.Size, got.Nlink = attr.Size, attr.Nlink
				}
				if got != attr {
					t.Errorf("%s: %s is %+v, want %+v", flags, name, got, attr)
				}
				if content, err := snapshot.Open(tree, twin); err == nil {
					text, _ := io.ReadAll(content)
					if original, _ := os.ReadFile(filepath.Join(dir, name)); !bytes.Equal(text, original) {
						t.Errorf("%s: %s has other content", flags, name)
					}
				}
				return nil
			}))
			tree.Close()
		}
	}
}

func TestOwnersXattrsAndAccessLists(t *testing.T) {
	tree, err := tartree.Read(t.Context(), bytes.NewReader(archive(t, tar.Header{Name: "f", Size: 9}, tar.Header{Name: "f", Mode: 0o644, Uid: 7, Gid: 8,
		PAXRecords: map[string]string{"SCHILY.xattr.user.a": "\x00b", "SCHILY.acl.access": "user::rw-\nuser:x:---:5\ngroup::r--\nmask::r--\nother::r--\n"}})))
	testenv.Check(t, err)
	defer tree.Close()
	node, _ := snapshot.Resolve(tree, "f")
	attr, _ := snapshot.PlainStat(tree, node)
	xattrs, _ := tree.Xattrs(node)
	if attr.UID != 7 || attr.GID != 8 || attr.Size != 0 || attr.Mode.Perm() != 0o600 || len(xattrs) != 2 || xattrs[0].Name != acl.AccessName || string(xattrs[1].Value) != "\x00b" {
		t.Errorf("got %+v with %q", attr, xattrs)
	}
}

func TestBadArchives(t *testing.T) {
	whole := archive(t, tar.Header{Name: "a", Size: 1}, tar.Header{Name: "b", Size: 600})
	for _, c := range []struct {
		want string
		data []byte
	}{
		{"out of the tree", archive(t, tar.Header{Name: "a/../../b"})},
		{"out of the tree", archive(t, tar.Header{Name: "/etc/passwd"})},
		{"not a directory", archive(t, tar.Header{Name: "l", Typeflag: tar.TypeSymlink, Linkname: "/etc"}, tar.Header{Name: "l/passwd"})},
		{"no earlier file", archive(t, tar.Header{Name: "l", Typeflag: tar.TypeLink, Linkname: "../x"})},
		{"a directory too", archive(t, tar.Header{Name: "d/f"}, tar.Header{Name: "d"})},
		{"cut short", whole[:1024]},
		{"cut short", whole[:1700]},
		{"cut short", whole[:2560]},
		{"cut short", archive(t, tar.Header{Name: "d/", Typeflag: 'D', Size: 1024})[:1536]},
		{"more data follows", bytes.Repeat(whole, 2)},
		{"not a tar archive", nil},
		{"not a tar archive", make([]byte, 2048)},
	} {
		for _, in := range inputs(c.data) {
			if _, err := tartree.Read(t.Context(), in); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%d bytes: got %v, want %q", len(c.data), err, c.want)
			}
		}
	}
}

func TestHolesCostNothing(t *testing.T) {
	const islands, gap = 40, 1 << 36
	dir := t.TempDir()
	file, err := os.Create(dir + "/sparse")
	testenv.Check(t, err)
	for i := range int64(islands) {
		_, err := file.WriteAt([]byte{byte(i + 1)}, (i+1)*gap)
		testenv.Check(t, err)
	}
	testenv.Check(t, file.Close())
	testenv.WriteFile(t, dir+"/tail", []byte("x"))
	for _, flags := range []string{"--format=gnu", "--format=posix", "--format=posix --sparse-version=0.0", "--format=posix --sparse-version=0.1"} {
		data, err := exec.Command("tar", append(strings.Fields(flags), "-Scf", "-", "-C", dir, "sparse", "tail")...).Output()
		testenv.Check(t, err)
		for _, in := range inputs(data) {
			tree, err := tartree.Read(t.Context(), in)
			testenv.Check(t, err)
			at := func(name string, off int64) byte {
				node, err := snapshot.Resolve(tree, name)
				testenv.Check(t, err)
				var b [1]byte
				_, _ = tree.ReadAt(node, b[:], off)
				return b[0]
			}
			if at("sparse", gap) != 1 || at("sparse", islands*gap) != islands || at("sparse", 2*gap-1) != 0 || at("tail", 0) != 'x' {
				t.Errorf("%s gives other content", flags)
			}
			tree.Close()
		}
	}
}

func TestAMapOfHolesThatLooksLikeAHeaderIsRefused(t *testing.T) {
	dir := t.TempDir()
	testenv.WriteFile(t, dir+"/sparse", []byte("start"))
	testenv.Check(t, os.Truncate(dir+"/sparse", 1<<20))
	data, err := exec.Command("tar", "--format=posix", "-Scf", "-", "-C", dir, "sparse").Output()
	testenv.Check(t, err)
	copy(data[bytes.Index(data, []byte("start"))-512+257:], "ustar")
	for _, in := range inputs(data) {
		if _, err := tartree.Read(t.Context(), in); err == nil || !strings.Contains(err.Error(), "invalid tar header") {
			t.Errorf("got %v", err)
		}
	}
}
