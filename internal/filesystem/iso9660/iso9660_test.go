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

	"github.com/deltafs/deltafs/internal/filesystem/dirtree"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

// awkwardTree has what go-diskfs is known to misread.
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
	source, err := dirtree.Open(dir)
	testenv.Check(t, err)
	want, err := describe(source)
	testenv.Check(t, err)
	for name, options := range map[string][]string{
		"default":           {},
		"with Joliet":       {"-joliet", "on"},
		"Rock Ridge 1.12":   {"-compliance", "new_rr:rec_mtime_off"},
		"moved directories": {"-compliance", "deep_paths_off:long_paths_off", "-rr_reloc_dir", "RR_MOVED"},
	} {
		got, err := describe(open(t, makeISO(t, dir, append(options, "-hardlinks", "on"))))
		if err != nil || len(got) != len(want) {
			t.Errorf("%s: %d of %d paths, %v", name, len(got), len(want), err)
		}
		for path := range want {
			if got[path] != want[path] {
				t.Errorf("%s: %q:\n got %.300s\nwant %.300s", name, path, got[path], want[path])
			}
		}
	}
}

func TestWithoutRockRidge(t *testing.T) {
	dir := t.TempDir()
	testenv.WriteFile(t, filepath.Join(dir, "sub", "deep", "Read.me"), []byte("text"))
	for joliet, path := range map[string]string{"on": "sub/deep/Read.me", "off": "SUB/DEEP/READ.ME"} {
		got, err := describe(open(t, makeISO(t, dir, []string{"-rockridge", "off", "-joliet", joliet})))
		if err != nil || !strings.HasSuffix(got[path], `"text"`) {
			t.Errorf("Joliet %s: %q, %v", joliet, slices.Sorted(maps.Keys(got)), err)
		}
	}
}

func TestCompressedFileIsRefusedByName(t *testing.T) {
	dir := t.TempDir()
	testenv.WriteFile(t, filepath.Join(dir, "packed"), bytes.Repeat([]byte("text"), 50000))
	r := open(t, makeISO(t, dir, nil, "-set_filter", "--zisofs", "/packed", "--"))
	if _, err := describe(r); err == nil || !strings.Contains(err.Error(), `"packed": zisofs-compressed`) {
		t.Errorf("got %v", err)
	}
}

func smallISO(t testing.TB) []byte {
	dir := t.TempDir()
	testenv.WriteFile(t, filepath.Join(dir, "first"), bytes.Repeat([]byte("1"), sectorSize))
	testenv.WriteFile(t, filepath.Join(dir, "second"), []byte("2"))
	testenv.WriteFile(t, filepath.Join(dir, "sub", strings.Repeat("n", 250)), []byte("3"))
	testenv.Check(t, os.Symlink("../first", filepath.Join(dir, "sub", "link")))
	return makeISO(t, dir, []string{"-compliance", "no_emul_toc"})
}

// recordOf returns the part of an image that starts with the record of a plain name.
func recordOf(image []byte, name string) []byte {
	return image[bytes.Index(image, append([]byte{1, byte(len(name))}, name...))+2-recordName:]
}

func TestExtentsAreJoined(t *testing.T) {
	image := smallISO(t)
	recordOf(image, "FIRST.;1")[recordFlags] |= flagMoreExtents
	r := open(t, image)
	node, err := snapshot.Resolve(r, "first")
	testenv.Check(t, err)
	got := make([]byte, 5)
	if n, err := r.ReadAt(node, got, sectorSize-2); string(got[:n]) != "112" || !errors.Is(err, io.EOF) {
		t.Errorf("got %q, %v", got[:n], err)
	}
}

func TestDamageIsRefused(t *testing.T) {
	good := smallISO(t)
	for cause, damage := range map[string]func(image []byte){
		"cycle": func(image []byte) {
			copy(recordOf(image, "SUB")[recordLocation:][:4], image[firstDescriptor*sectorSize+volumeRoot+recordLocation:])
		},
		"beyond its end":   func(image []byte) { le.PutUint32(recordOf(image, "SUB")[recordSize:], 1<<31) },
		"truncated":        func(image []byte) { le.PutUint32(image[firstDescriptor*sectorSize+volumeSectors:], 1<<20) },
		"cannot be the na": func(image []byte) { copy(image[bytes.Index(image, []byte("second")):], "../etc") },
		"CE entry":         func(image []byte) { le.PutUint32(image[bytes.Index(image, []byte("CE\x1c\x01"))+20:], 1<<31) },
		"continuations": func(image []byte) {
			entry := image[bytes.Index(image, []byte("CE\x1c\x01")):][:28]
			le.PutUint32(entry[20:], uint32(len(entry)))
			copy(image[le.Uint32(entry[4:])*sectorSize+le.Uint32(entry[12:]):], entry)
		},
	} {
		image := slices.Clone(good)
		damage(image)
		r, err := Open(bytes.NewReader(image), int64(len(image)))
		if err == nil {
			_, err = describe(r)
		}
		if !errors.Is(err, errDamaged) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v", cause, err)
		}
	}
}

func TestRefusedListingLeavesNoNodes(t *testing.T) {
	image := smallISO(t)
	copy(recordOf(image, "SUB")[recordLocation:][:4], image[firstDescriptor*sectorSize+volumeRoot+recordLocation:])
	r := open(t, image)
	if _, err := r.ReadDir(r.Root()); !errors.Is(err, errDamaged) || r.Totals().Nodes != 1 {
		t.Errorf("%d nodes after %v", r.Totals().Nodes, err)
	}
}

// FuzzRead patches a real image, since random bytes would not get past its descriptors.
func FuzzRead(f *testing.F) {
	good := smallISO(f)
	f.Add(uint16(2*sectorSize), []byte{0xff})
	f.Add(uint16(2*sectorSize+300), []byte("SL\x08\x01\x00\x08\x00"))
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		image := slices.Clone(good)
		copy(image[firstDescriptor*sectorSize+int(at)%(10*sectorSize):], patch)
		r, err := Open(bytes.NewReader(image), int64(len(image)))
		if err != nil {
			return
		}
		lines, _ := describe(r)
		for path := range lines {
			if !filepath.IsLocal(path) {
				t.Errorf("%q leaves the tree", path)
			}
		}
	})
}
