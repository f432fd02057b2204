package treeimage

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// boundedRig has the smallest cache. Its current generation is the last one opened.
type boundedRig struct {
	*rig
	current    string
	incomplete []string
}

func newBoundedRig(t *testing.T) *boundedRig {
	r := &boundedRig{rig: newRig(t)}
	r.bound()
	return r
}

func (r *boundedRig) bound() {
	r.env.Quota = quota.New(quota.Config{
		Dir: r.env.Cache.StoreDir(), Size: quota.Min, Evicts: func() bool { return true },
		Pinned: func() ([]string, bool) { return []string{r.current}, false },
	})
	r.env.Shared.Incomplete = func(dir string) { r.incomplete = append(r.incomplete, dir) }
}

func (r *boundedRig) mount(files tree) *Image {
	img := r.build(r.publish(files), true)
	r.current = img.dir
	return img
}

// smallFiles returns files of twice the cache's size in all.
func smallFiles(seed byte) tree {
	files := tree{}
	for i := range byte(40) {
		files[fmt.Sprintf("dir%d/%d", i%4, i)] = noise(seed+i, quota.Min/20)
	}
	return files
}

func TestEvictionSparesDirectoriesAndWhatIsPrefetchedOrWasReadLately(t *testing.T) {
	r, files := newBoundedRig(t), smallFiles(0)
	img := r.mount(files)
	testenv.Check(t, img.Prefetch(t.Context(), []string{"dir1"}))
	if err := img.Prefetch(t.Context(), nil); err == nil {
		t.Error("more was prefetched than fits")
	}
	r.kill()
	r.bound()
	img = r.reopen(r.current)
	favourite := tree{"dir0/0": files["dir0/0"]}
	for path, data := range files {
		if filepath.Dir(path) != "dir1" {
			r.expect(img, favourite)
			r.expect(img, tree{path: data})
			img.Trim()
		}
	}
	if asked := r.server.Bytes("dir0/0"); asked != int64(len(files["dir0/0"])) || quota.Usage(r.store().packs.Dir()) > quota.Min*11/10 {
		t.Errorf("%d bytes of the favourite were fetched, and %d are used", asked, quota.Usage(r.store().packs.Dir()))
	}
	r.server.Set(mirror.Faults{Offline: true})
	r.expect(img, tree{"dir1/1": files["dir1/1"], "dir1/37": files["dir1/37"]})
	if result, err := img.Verify(t.Context(), false); result.Damaged > 0 || err != nil {
		t.Errorf("%+v, %v", result, err)
	}
}

func TestOldVersionGivesWayAndIsNoLongerComplete(t *testing.T) {
	for _, readerMissed := range []bool{false, true} {
		r := newBoundedRig(t)
		old := r.mount(tree{"old": noise(99, 1000)})
		testenv.Check(t, old.Prefetch(t.Context(), nil))
		if readerMissed {
			testenv.Check(t, old.Miss(func() error { return nil }))
		}
		files := smallFiles(0)
		r.expect(r.mount(files), files)
		saved, err := readManifest(old.dir)
		if old.Complete() || saved.complete || err != nil || !slices.Equal(r.incomplete, []string{old.dir}) {
			t.Errorf("complete: %v, and on disk: %v, %v; reported: %q", old.Complete(), saved.complete, err, r.incomplete)
		}
	}
}

// A part is closed under that lock, and waits there for its transfers, which may be evicting.
func TestEvictionDoesNotWaitForTheLockOfParts(t *testing.T) {
	store := newBoundedRig(t).store()
	path := store.packs.PartPath(packs.Key{1}, blocksSuffix)
	testenv.WriteFile(t, path, noise(1, 5000))
	testenv.WriteFile(t, store.packs.PartPath(packs.Key{1}, mapSuffix), nil)
	store.parts.mu.Lock()
	defer store.parts.mu.Unlock()
	for _, victim := range (closedParts{store.packs}).Victims(nil) {
		testenv.Check(t, victim.Evict())
	}
	if len(store.packs.Parts()) > 0 {
		t.Error("the part is still there")
	}
}

// streamOnly fetches as a format does whose files cannot be asked for by range.
func (r *boundedRig) streamOnly(ctx context.Context, store *Store, file File) error {
	body, err := r.env.Client.Open(ctx, file.Path)
	if err != nil {
		return err
	}
	defer body.Close()
	return store.Put(file.Content, body)
}

func TestFileLargerThanTheCacheWithOneHashIsNeverServedWrong(t *testing.T) {
	for _, byRange := range []bool{true, false} {
		r, good := newBoundedRig(t), noise(1, 2*quota.Min+5)
		img := r.mount(tree{"large": good})
		if !byRange {
			img.fetcher = FetchFunc(r.streamOnly)
		}
		bad := slices.Clone(good)
		bad[0]++
		expectMismatch := func(when string) {
			t.Helper()
			testenv.WriteFile(t, filepath.Join(r.server.Dir, "large"), bad)
			before := r.stale.Load()
			if _, err := img.ReadAt(r.node(img, "large"), make([]byte, 1), 0); err == nil || errors.Is(err, io.EOF) || r.stale.Load() == before {
				t.Errorf("by range: %v; %s, a wrong byte gave %v", byRange, when, err)
			}
			testenv.WriteFile(t, filepath.Join(r.server.Dir, "large"), good)
		}
		expectMismatch("before its hashes are learnt")
		r.server.Reset()
		r.expect(img, tree{"large": good})
		if sent, used := r.server.Bytes(), quota.Usage(r.store().packs.Dir()); sent > 2*int64(len(good)) || used > quota.Min*11/10 {
			t.Errorf("by range: %v; %d bytes were sent, and %d are used", byRange, sent, used)
		}
		expectMismatch("after its start was evicted")
		r.expect(img, tree{"large": good})
	}
}

func TestReaderOutlivesTheFetchOfAnotherVersionThatItShares(t *testing.T) {
	r, files := newBoundedRig(t), tree{"large": noise(1, 2*quota.Min)}
	old, img := r.mount(files), r.mount(files)
	img.fetcher = FetchFunc(r.streamOnly)
	fetches := 0
	old.fetcher = FetchFunc(func(_ context.Context, store *Store, file File) error {
		if fetches++; fetches == 1 { // The hashes are learnt.
			return store.Put(file.Content, bytes.NewReader(files["large"]))
		}
		return store.Put(file.Content, bytes.NewReader(files["large"][:quota.Min]))
	})
	_, err := old.ReadAt(r.node(old, "large"), make([]byte, 1), 0)
	testenv.Check(t, err)
	r.expect(img, files)
}
