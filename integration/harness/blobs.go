package harness

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// Incompressible returns seeded random text.
func Incompressible(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

// BlobSize makes each blob fill blocks of its own.
const BlobSize = 256 << 10

// Blobs returns a tree of files that share nothing, nor with those of another seed.
func Blobs(seed byte) Files {
	tree := Files{}
	for i, name := range []string{"a", "b", "c", "dir/d", "dir/e", "f"} {
		tree[name] = Incompressible(seed<<3+byte(i), BlobSize)
	}
	return tree
}

// ImageMirror serves a tree as version 1 of the repository "repo".
func ImageMirror(t testing.TB, tree string, flags ...string) *mirror.Server {
	t.Helper()
	server := mirror.New(t, t.TempDir())
	PublishImage(t, server, tree, "1", flags...)
	return server
}

func PublishImage(t testing.TB, server *mirror.Server, tree, version string, flags ...string) {
	t.Helper()
	Deltafs(t, PublishArgs(tree, server.Dir, version, flags...)...)
}

func LengthOf(t testing.TB, path string) int64 {
	t.Helper()
	info, err := os.Stat(path)
	testenv.Check(t, err)
	return info.Size()
}

func (m *Mount) ExpectBlobs(tree Files, names ...string) {
	m.T.Helper()
	for _, name := range names {
		if m.Read(name) != tree[name] {
			m.T.Fatalf("%s has the wrong content", name)
		}
	}
}

func (m *Mount) ExpectEIO(name, cause string) {
	m.T.Helper()
	if _, err := os.ReadFile(m.Path(name)); !errors.Is(err, syscall.EIO) {
		m.T.Fatalf("reading %s: %v", name, err)
	}
	if reason := m.Status().LastError; !strings.Contains(reason, cause) {
		m.T.Fatalf("status gives the reason %q, want %q", reason, cause)
	}
}

// StoredImage returns the image of a cache that holds one generation.
func (m *Mount) StoredImage() string {
	m.T.Helper()
	images, _ := filepath.Glob(m.Cache + "/deltafs/*/generations/*/image")
	if len(images) != 1 {
		m.T.Fatalf("the cache holds %q", images)
	}
	return images[0]
}

// Spoil changes one byte of a blob where an image holds it.
func Spoil(t testing.TB, image, blob string) {
	t.Helper()
	at := bytes.Index(testenv.ReadFile(t, image), []byte(blob[BlobSize/2:][:32]))
	file, err := os.OpenFile(image, os.O_WRONLY, 0)
	testenv.Check(t, err)
	defer file.Close()
	_, err = file.WriteAt([]byte{^blob[BlobSize/2]}, int64(at))
	testenv.Check(t, err)
}

// FirstReadShare returns the percentage of the image that mounting and reading one
// file cost, the index and the dump included.
func FirstReadShare(t testing.TB, server *mirror.Server, tree string) float64 {
	ebuilds, _ := filepath.Glob(tree + "/*/*/*.ebuild")
	name, _ := filepath.Rel(tree, ebuilds[len(ebuilds)/2])
	server.Reset()
	m := MountSource(t, server.URL, "--lazy", "--no-verify")
	if m.Read(name) != string(testenv.ReadFile(t, filepath.Join(tree, name))) {
		t.Fatalf("%s has the wrong content", name)
	}
	m.Unmount()
	return 100 * float64(server.Bytes()) / float64(LengthOf(t, server.Dir+"/repo-1.sqfs"))
}

func GentooShapedMirror(t testing.TB, count int) (*mirror.Server, string) {
	testenv.NeedMounts(t)
	tree := testenv.Tmpfs(t, 2<<30)
	_, err := gentree.Generate(tree, count, 1)
	testenv.Check(t, err)
	return ImageMirror(t, tree), tree
}
