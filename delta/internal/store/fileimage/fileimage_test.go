package fileimage

import (
	"bytes"
	"crypto/sha512"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// fixture is an image on a mirror, and an empty generation for it.
type fixture struct {
	*Builder
	server *mirror.Server
	image  []byte
	slices *rolling.Table
	env    *format.Env
	gen    cache.Generation
}

func newFixture(t testing.TB) *fixture {
	content := make([]byte, 300_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	f := &fixture{server: mirror.New(t, t.TempDir()), gen: cache.Generation{Key: cache.KeyOf("", "", "")}}
	out, err := os.Create(filepath.Join(f.server.Dir, "a.sqfs"))
	testenv.Check(t, err)
	_, err = squashfs.Write(t.Context(), out, memtree.New(map[string]string{"file": string(content)}), squashfs.Options{})
	testenv.Check(t, errors.Join(err, out.Close()))
	f.image = testenv.ReadFile(t, out.Name())
	f.slices, err = rolling.Compute(rolling.AdlerMD5, 4096, bytes.NewReader(f.image))
	testenv.Check(t, err)

	f.env = &format.Env{Trouble: func(error, bool) {}, Completed: func() {}}
	f.env.Client, err = fetch.New([]string{f.server.URL}, fetch.Options{})
	testenv.Check(t, err)
	f.env.Cache, err = cache.Open(t.TempDir(), "")
	testenv.Check(t, err)
	t.Cleanup(func() { _ = f.env.Cache.Close() })
	sum := sha512.Sum512(f.image)
	f.Builder = For(&format.Job{Env: f.env, Dir: f.env.Cache.GenerationDir(f.gen.Key)}, Spec{File: "a.sqfs", SHA512: sum[:]})
	testenv.Check(t, os.Mkdir(f.Dir, 0o700))
	return f
}

func (f *fixture) open(t *testing.T) *Image {
	t.Helper()
	image, err := Open(f.env, f.gen)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = image.Close() })
	return image.(*Image)
}

func (f *fixture) expectCompleteOffline(t *testing.T) {
	t.Helper()
	f.server.Set(mirror.Faults{Offline: true})
	image := f.open(t)
	got, err := io.ReadAll(io.NewSectionReader(image, 0, image.Size()))
	if have, total := image.Progress(); err != nil || have != total || !bytes.Equal(got, f.image) {
		t.Errorf("%d of %d bytes, %v", have, total, err)
	}
}

func TestDownloadResumes(t *testing.T) {
	f := newFixture(t)
	testenv.WriteFile(t, filepath.Join(f.Dir, downloadFile), f.image[:100_001])
	if reused, err := f.Download(t.Context()); err != nil || reused != 100_001 {
		t.Errorf("%d bytes reused, %v", reused, err)
	}
	// An attempt that was cut off just before its commit costs nothing more.
	if reused, err := f.Assemble(t.Context(), f.slices); err != nil || reused != int64(len(f.image)) {
		t.Errorf("%d bytes reused, %v", reused, err)
	}
	f.expectCompleteOffline(t)
}

func TestAdoptedImageIsSharedAndNamedByItsHash(t *testing.T) {
	f := newFixture(t)
	path := filepath.Join(f.server.Dir, f.Spec.File)
	id, err := Adopt(f.Dir, path)
	testenv.Check(t, err)
	foreign, _ := os.Stat(path)
	if adopted, _ := os.Stat(f.Path()); id != hex.EncodeToString(f.Spec.SHA512) || !os.SameFile(foreign, adopted) {
		t.Errorf("the image was copied, or its ID is %s", id)
	}
	f.expectCompleteOffline(t)
}

func TestImageThatMatchesItsSlicesButNotItsHashNeverCompletes(t *testing.T) {
	f := newFixture(t)
	f.Spec.SHA512[0]++
	if err := f.Stage(t.Context(), filepath.Join(f.server.Dir, f.Spec.File)); !errors.Is(err, format.ErrMismatch) {
		t.Errorf("staging: %v", err)
	}
	_, err := f.StageLazy(t.Context(), f.slices)
	testenv.Check(t, err)
	image := f.open(t)
	err = image.Prefetch(t.Context(), nil)
	if have, total := image.Progress(); !errors.Is(err, format.ErrMismatch) || have == total {
		t.Errorf("%d of %d bytes, %v", have, total, err)
	}
}

func TestOldFileIsSearchedAroundItsHoles(t *testing.T) {
	f := newFixture(t)
	old, err := os.Create(filepath.Join(t.TempDir(), "old"))
	testenv.Check(t, err)
	_, first := old.WriteAt(f.image[:40960], 7)
	_, second := old.WriteAt(f.image[40960:], 1<<36+3)
	testenv.Check(t, errors.Join(first, second, old.Close()))
	f.Olds = []string{old.Name() + ".missing", old.Name()}
	if _, err := f.Assemble(t.Context(), f.slices); err != nil || f.server.Bytes() != 0 {
		t.Errorf("%d bytes fetched, %v", f.server.Bytes(), err)
	}
	f.expectCompleteOffline(t)
}

func FuzzRecord(f *testing.F) {
	fixture := newFixture(f)
	_, err := fixture.Download(f.Context())
	testenv.Check(f, err)
	path := filepath.Join(fixture.Dir, recordFile)
	f.Add(testenv.ReadFile(f, path))
	f.Add([]byte(`{"kind":"complete","size":-1,"chunk_size":32768}`))
	f.Add([]byte(`{"kind":"sliced","size":5}`))
	f.Fuzz(func(t *testing.T, record []byte) {
		testenv.WriteFile(t, fixture.Path(), fixture.image)
		testenv.WriteFile(t, path, record)
		image, err := Open(fixture.env, fixture.gen)
		if err != nil {
			return
		}
		defer image.Close()
		if have, total := image.Progress(); have < 0 || have > total {
			t.Errorf("%d of %d bytes", have, total)
		}
	})
}
