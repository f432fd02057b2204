package treeimage

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/snapshot"
)

// tree gives the content of regular files by path.
type tree map[string][]byte

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// rig is a cache and a mirror of plain files.
type rig struct {
	t                testing.TB
	env              *format.Env
	server           *mirror.Server
	open             []*Image
	stale, completed atomic.Int32
	// blocks gives files block checksums, and alike their alike files.
	blocks bool
	alike  map[string][]string
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t, server: mirror.New(t, t.TempDir())}
	client, err := fetch.New([]string{r.server.URL}, fetch.Options{})
	testenv.Check(t, err)
	c, err := cache.Open(t.TempDir(), "test")
	testenv.Check(t, err)
	r.env = &format.Env{
		Cache: c, Client: client, Log: slog.New(slog.DiscardHandler), Shared: &format.Shared{},
		Completed: func() { r.completed.Add(1) },
		Trouble: func(_ error, stale bool) {
			if stale {
				r.stale.Add(1)
			}
		},
	}
	t.Cleanup(func() {
		r.closeImages()
		_ = r.store().Close()
		client.Close()
		_ = c.Close()
	})
	return r
}

// kill forgets all that is in memory, as the death of the process would.
func (r *rig) kill() {
	r.closeImages()
	r.env.Shared = &format.Shared{}
}

func (r *rig) closeImages() {
	for _, img := range r.open {
		_ = img.Close()
	}
	r.open = nil
}

func (r *rig) store() *Store {
	store, err := OpenStore(r.env)
	testenv.Check(r.t, err)
	return store
}

func (r *rig) Fetch(ctx context.Context, store *Store, file File) error {
	return store.Download(ctx, r.env.Client, file.Path, file.Content)
}

// publish puts files on the mirror, and lists them.
func (r *rig) publish(files tree) *Builder {
	b := NewBuilder()
	for path, data := range files {
		testenv.WriteFile(r.t, filepath.Join(r.server.Dir, path), data)
		entry := Entry{Path: path, Mode: snapshot.TypeRegular | 0o644, Content: ContentOf(SHA1, data), Alike: r.alike[path]}
		if r.blocks {
			var err error
			entry.Blocks, err = rolling.Compute(rolling.RsyncMD4, 8192, bytes.NewReader(data))
			testenv.Check(r.t, err)
		}
		testenv.Check(r.t, b.Add(entry))
	}
	r.server.Reset()
	return b
}

func (r *rig) job(lazy bool) *format.Job {
	job := &format.Job{Env: r.env, Dir: r.t.TempDir(), Lazy: lazy}
	for _, img := range r.open {
		job.Bases = append(job.Bases, format.Base{Image: img})
	}
	return job
}

func (r *rig) build(b *Builder, lazy bool) *Image {
	job := r.job(lazy)
	_, err := b.Build(r.t.Context(), job, r)
	testenv.Check(r.t, err)
	return r.reopen(job.Dir)
}

func (r *rig) reopen(dir string) *Image {
	img, err := Open(r.env, dir, r)
	testenv.Check(r.t, err)
	r.open = append(r.open, img)
	return img
}

func (r *rig) node(img *Image, path string) snapshot.Node {
	node, err := snapshot.Resolve(img, path)
	testenv.Check(r.t, err)
	return node
}

func (r *rig) expect(img *Image, files tree) {
	r.t.Helper()
	for path, want := range files {
		file, err := snapshot.Open(img, r.node(img, path))
		testenv.Check(r.t, err)
		got := make([]byte, file.Size())
		if _, err := io.ReadFull(file, got); err != nil || !bytes.Equal(got, want) {
			r.t.Fatalf("%s: wrong content (%v)", path, err)
		}
	}
}

// usage returns the size and the number of the store's files.
func (r *rig) usage() (size int64, files int) {
	testenv.Check(r.t, filepath.WalkDir(r.store().packs.Dir(), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil && info.Mode().Perm() != 0o600 {
			r.t.Errorf("%s has mode %v", path, info.Mode())
		}
		size, files = size+info.Size(), files+1
		return err
	}))
	return size, files
}

// damage flips a bit in the first stored copy of some bytes.
func (r *rig) damage(needle []byte) {
	for _, pattern := range []string{"0*", "parts/*"} {
		paths, _ := filepath.Glob(filepath.Join(r.store().packs.Dir(), pattern))
		for _, path := range paths {
			if at := bytes.Index(testenv.ReadFile(r.t, path), needle); at >= 0 {
				f, err := os.OpenFile(path, os.O_WRONLY, 0)
				testenv.Check(r.t, err)
				defer f.Close()
				_, err = f.WriteAt([]byte{needle[0] ^ 1}, int64(at))
				testenv.Check(r.t, err)
				return
			}
		}
	}
	r.t.Fatal("the bytes to damage are not in the store")
}
