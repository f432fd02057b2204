package delta

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	testCacheSize = 1 << 20
	blobSize      = 48 << 10
	otherBlobs    = 26
)

// boundedSite has a lazy follower whose cache is smaller than the tree.
type boundedSite struct {
	*site
	*follower
	t *testing.T
	// kept is the directory that is prefetched.
	kept string
}

// forEachBoundedFormat leaves out RPM repositories, whose files are tree images as dsync's are.
func forEachBoundedFormat(t *testing.T, test func(*boundedSite)) {
	forEachFormat(t, func(t *testing.T, format Format) {
		if format == DeltaRepo {
			return
		}
		b := &boundedSite{site: newSite(t, format), t: t, kept: "caf\xe9"}
		if format == Speedupdate { // Its names are JSON strings.
			b.kept = "kept"
		}
		b.follower = b.site.follower(func(o *Options) { o.Lazy, o.CacheSize, o.Keep = true, testCacheSize, 2 })
		test(b)
	})
}

func blob(name string, version int) []byte {
	var seed [32]byte
	copy(seed[:], fmt.Sprint(version, name))
	data := make([]byte, blobSize)
	_, _ = rand.NewChaCha8(seed).Read(data)
	return data
}

// release publishes a version whose kept directory has that many blobs, all of them new.
func (b *boundedSite) release(version, keptBlobs int) {
	tree := b.t.TempDir()
	write := func(name string, version int) {
		path, when := filepath.Join(tree, name), time.Unix(1e9+int64(version), 0)
		testenv.WriteFile(b.t, path, blob(name, version))
		testenv.Check(b.t, os.Chtimes(path, when, when))
	}
	for i := range otherBlobs {
		write(fmt.Sprint("other/", i), 0)
	}
	for i := range keptBlobs {
		write(fmt.Sprint(b.kept, "/", i), version)
	}
	b.publishWith(fmt.Sprint(version), "0", func(o *PublishOptions) { o.Source, o.Keep = tree, 10 })
}

func (b *boundedSite) current() *Lease {
	lease, err := b.Lease("")
	testenv.Check(b.t, err)
	return lease
}

func (b *boundedSite) moveOn(version, keptBlobs int) {
	b.t.Helper()
	b.release(version, keptBlobs)
	_, err := b.Sync(b.t.Context())
	testenv.Check(b.t, err)
}

func (b *boundedSite) start(keptBlobs int) {
	b.moveOn(1, keptBlobs)
	lease := b.current()
	defer lease.Close()
	testenv.Check(b.t, lease.Prefetch(b.t.Context(), b.kept))
}

func readBlobs(lease *Lease, dir string, count, version int) error {
	for i := range count {
		name := fmt.Sprint(dir, "/", i)
		node, err := snapshot.Resolve(lease.Snapshot(), name)
		if err != nil {
			return err
		}
		got := make([]byte, blobSize)
		if _, err := lease.Snapshot().ReadAt(node, got, 0); err != nil && !errors.Is(err, io.EOF) || !bytes.Equal(got, blob(name, version)) {
			return fmt.Errorf("%q of version %s is wrong: %w", name, lease.Version().Version, err)
		}
	}
	return nil
}

// crowdOut reads more than the cache holds.
func (b *boundedSite) crowdOut() {
	b.t.Helper()
	lease := b.current()
	defer lease.Close()
	testenv.Check(b.t, readBlobs(lease, "other", otherBlobs, 0))
}

// damage changes some bytes wherever the mirror has them.
func (b *boundedSite) damage(needle []byte) {
	testenv.Check(b.t, filepath.WalkDir(b.dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		return os.WriteFile(path, bytes.ReplaceAll(testenv.ReadFile(b.t, path), needle, make([]byte, len(needle))), 0)
	}))
}

// expectOffline reads the kept paths in a new process, with no mirror.
func (b *boundedSite) expectOffline(version, keptBlobs int) {
	b.t.Helper()
	b.server.Set(mirror.Faults{Status: http.StatusNotFound})
	defer b.server.Set(mirror.Faults{})
	b.reopen()
	lease := b.current()
	defer lease.Close()
	testenv.Check(b.t, readBlobs(lease, b.kept, keptBlobs, version))
}

func TestNoVersionBecomesCurrentWithoutTheKeptPaths(t *testing.T) {
	forEachBoundedFormat(t, func(b *boundedSite) {
		b.start(5)
		b.crowdOut()
		b.release(2, 5)
		intact := b.fork()
		b.damage(blob(b.kept+"/0", 2)[blobSize/2:][:32])
		b.refuses(prefetchedFile)
		b.expectOffline(1, 5)

		b.become(intact)
		b.moveOn(3, 5)
		b.crowdOut()
		b.expectOffline(3, 5)

		b.release(4, 18)
		b.refuses("too small")
		b.expectOffline(3, 5)
	})
}

func TestKeptPathsOutliveAVersionThatLacksThem(t *testing.T) {
	forEachBoundedFormat(t, func(b *boundedSite) {
		b.start(2)
		b.moveOn(2, 0)
		b.moveOn(3, 2)
		b.crowdOut()
		b.expectOffline(3, 2)
	})
}

func TestKeptPathsThatFitOnlyOnceAreUpdated(t *testing.T) {
	forEachBoundedFormat(t, func(b *boundedSite) {
		b.start(11)
		mounted := b.current()
		b.moveOn(2, 11)
		b.crowdOut()
		mounted.Close()
		b.expectOffline(2, 11)
	})
}

func TestOldVersionsInUseKeepTheirPathsBesideReaders(t *testing.T) {
	forEachBoundedFormat(t, func(b *boundedSite) {
		b.start(2)
		var old []*Lease
		for version := 2; version <= 4; version++ {
			old = append(old, b.current())
			defer old[len(old)-1].Close()
			b.moveOn(version, 2)
		}
		var readers sync.WaitGroup
		for _, lease := range old {
			readers.Go(func() {
				// A slicesync mirror has only the newest image.
				if err := readBlobs(lease, "other", otherBlobs, 0); err != nil && b.format != Slicesync {
					b.t.Error(err)
				}
			})
		}
		b.crowdOut()
		readers.Wait()
		b.server.Set(mirror.Faults{Status: http.StatusNotFound})
		for i, lease := range old {
			lease.Trim()
			testenv.Check(b.t, readBlobs(lease, b.kept, 2, 1+i))
		}
		if used, _ := b.CacheUse(); used > testCacheSize*11/10 {
			b.t.Errorf("%d bytes are used", used)
		}
	})
}

func TestRootOfTheCurrentVersionIsNeverEvicted(t *testing.T) {
	forEachBoundedFormat(t, func(b *boundedSite) {
		const names = 600
		tree := b.t.TempDir()
		for i := range names {
			testenv.WriteFile(b.t, filepath.Join(tree, fmt.Sprint(i)), fmt.Append(nil, i))
		}
		for i := range otherBlobs {
			testenv.WriteFile(b.t, filepath.Join(tree, "other", fmt.Sprint(i)), blob(fmt.Sprint("other/", i), 0))
		}
		b.publishWith("1", "0", func(o *PublishOptions) { o.Source = tree })
		_, err := b.Sync(t.Context())
		testenv.Check(b.t, err)
		b.crowdOut()
		b.server.Set(mirror.Faults{Status: http.StatusNotFound})
		b.reopen()
		lease := b.current()
		defer lease.Close()
		if entries, err := lease.Snapshot().ReadDir(lease.Snapshot().Root()); len(entries) != names+1 {
			b.t.Errorf("%d names, %v", len(entries), err)
		}
	})
}

func TestFailedPrefetchKeepsNothing(t *testing.T) {
	forEachBoundedFormat(t, func(b *boundedSite) {
		b.moveOn(1, 11)
		lease := b.current()
		defer lease.Close()
		var others []string
		for i := range 11 {
			others = append(others, fmt.Sprint("other/", i))
		}
		intact := b.fork()
		b.damage(blob(others[10], 0)[blobSize/2:][:32])
		if lease.Prefetch(t.Context(), others...) == nil {
			b.t.Fatal("a damaged file was prefetched")
		}
		b.become(intact)
		testenv.Check(b.t, lease.Prefetch(t.Context(), b.kept)) // Both would not fit.
	})
}

func TestDeletingTheListOfKeptPathsFreesTheirRoom(t *testing.T) {
	forEachBoundedFormat(t, func(b *boundedSite) {
		b.start(11)
		lease := b.current()
		defer lease.Close()
		var others []string
		for i := range 11 {
			others = append(others, fmt.Sprint("other/", i))
		}
		if lease.Prefetch(t.Context(), others...) == nil {
			b.t.Fatal("both fit")
		}
		testenv.Check(b.t, os.Remove(b.bound.prefetchedPath()))
		testenv.Check(b.t, lease.Prefetch(t.Context(), others...))
	})
}
