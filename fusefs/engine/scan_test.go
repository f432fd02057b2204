package engine

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	scannedDirs = 3000
	// namesPerDir counts the directory's own name too.
	namesPerDir = 4
)

func scannedDir(i int) string { return fmt.Sprintf("c%02d/p%04d", i/100, i) }

func scannedTree() snapshot.Snapshot {
	tree := files{}
	for i := range scannedDirs {
		for n := range namesPerDir - 1 {
			tree[fmt.Sprint(scannedDir(i), "/", n)] = fmt.Sprint(i, n)
		}
	}
	return memtree.New(tree)
}

// ownScout lists from the test's process.
type ownScout struct {
	dir            string
	failure        error
	starts, listed atomic.Int64
	closed         chan struct{}
}

func (s *ownScout) List(dirs []string) error {
	for _, dir := range dirs {
		if _, err := os.ReadDir(filepath.Join(s.dir, dir)); err == nil {
			s.listed.Add(1)
		}
	}
	return s.failure
}

func (s *ownScout) Close() { s.closed <- struct{}{} }

func serveScouted(t *testing.T, snap snapshot.Snapshot, failure error) (stepped, *ownScout) {
	scout := &ownScout{failure: failure, closed: make(chan struct{}, scannedDirs)}
	m := serveWith(t, Options{First: Generation{Snapshot: snap}, StartScout: func() (Scout, error) {
		scout.starts.Add(1)
		return scout, nil
	}})
	m.tree.mu.Lock()
	scout.dir = m.dir
	m.tree.mu.Unlock()
	return m, scout
}

// walk lists the first count directories depth first, and checks their files.
func (m stepped) walk(count int) {
	m.names(".")
	for i := range count {
		if i%100 == 0 {
			m.names(filepath.Dir(scannedDir(i)))
		}
		if got := m.names(scannedDir(i)); !slices.Equal(got, []string{"0", "1", "2"}) {
			m.t.Fatalf("%s lists %q", scannedDir(i), got)
		}
		for n := range namesPerDir - 1 {
			if got := m.read(fmt.Sprint(scannedDir(i), "/", n)); got != fmt.Sprint(i, n) {
				m.t.Fatalf("file %d of %s holds %q", n, scannedDir(i), got)
			}
		}
	}
}

func TestScoutStaysABoundedWayAheadOfAReader(t *testing.T) {
	const walked = 1000
	m, scout := serveScouted(t, scannedTree(), nil)
	m.walk(walked)
	for range scout.starts.Load() {
		<-scout.closed
	}
	// The reader's own stretch is not finished either.
	const mostAhead = (maxStretchesAhead + 1) * (stretchNames/namesPerDir + 1)
	if listed := scout.listed.Load(); listed == 0 || listed > walked+mostAhead {
		t.Errorf("the scout listed %d directories for a reader of %d", listed, walked)
	}
	m.tree.mu.Lock()
	defer m.tree.mu.Unlock()
	if visited := len(m.tree.inodes) / namesPerDir; visited > walked+mostAhead+100 {
		t.Errorf("about %d directories were read for a reader of %d", visited, walked)
	}
}

func TestReaderGoesOnWhenItsScoutFails(t *testing.T) {
	m, scout := serveScouted(t, scannedTree(), errors.New("gone"))
	if m.walk(scannedDirs); scout.starts.Load() < 2 {
		t.Errorf("%d scouts were tried", scout.starts.Load())
	}
}

type incomplete struct{ snapshot.Snapshot }

func (incomplete) Complete() bool             { return false }
func (incomplete) Present(snapshot.Node) bool { return true }

func TestNoScoutGuessesWhatMustBeDownloaded(t *testing.T) {
	m, scout := serveScouted(t, incomplete{scannedTree()}, nil)
	if m.walk(3 * listingsBeforeScan); scout.starts.Load() != 0 {
		t.Error("a scout was started")
	}
}

// halfCached lacks some listings, and counts their downloads.
type halfCached struct {
	incomplete
	lacks      func(snapshot.Node) bool
	downloads  *atomic.Int64
	cachedOnly bool
}

func (h halfCached) Cached() snapshot.Snapshot {
	h.cachedOnly = true
	return h
}

func (h halfCached) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	if h.lacks(dir) {
		if h.cachedOnly {
			return nil, errors.New("not here")
		}
		h.downloads.Add(1)
	}
	return h.Snapshot.ReadDir(dir)
}

func TestScoutWaitsForItsReaderAtAListingThatIsNotCached(t *testing.T) {
	const every, walked = 500, 2200
	tree, lacking := scannedTree(), map[snapshot.Node]bool{}
	for i := every; i < scannedDirs; i += every {
		for _, name := range []string{scannedDir(i), scannedDir(i + 1)} {
			dir, err := snapshot.Resolve(tree, name)
			testenv.Check(t, err)
			lacking[dir] = true
		}
	}
	snap := halfCached{incomplete: incomplete{tree}, lacks: func(dir snapshot.Node) bool { return lacking[dir] }, downloads: new(atomic.Int64)}
	m, scout := serveScouted(t, snap, nil)
	m.walk(walked)
	for range scout.starts.Load() {
		<-scout.closed
	}
	// A scan that ended at each would start more scouts than this.
	if starts := scout.starts.Load(); scout.listed.Load() == 0 || starts > walked/every || snap.downloads.Load() != 2*(walked/every) {
		t.Errorf("%d scouts listed %d directories, and %d were downloaded", starts, scout.listed.Load(), snap.downloads.Load())
	}
}

func TestScoutGoesAheadOfAProgramThatListsNothing(t *testing.T) {
	const walked = 2000
	m, scout := serveScouted(t, scannedTree(), nil)
	for i := range walked {
		for n := range namesPerDir - 1 {
			if size := m.stat(fmt.Sprint(scannedDir(i), "/", n)).Size(); size != int64(len(fmt.Sprint(i, n))) {
				t.Fatalf("file %d of %s has %d bytes", n, scannedDir(i), size)
			}
		}
	}
	for range scout.starts.Load() {
		<-scout.closed
	}
	if listed := scout.listed.Load(); listed < walked/2 || listed > walked+stretchNames {
		t.Errorf("the scout listed %d directories for a reader of %d", listed, walked)
	}
}

func TestScatteredListingsAreNoScan(t *testing.T) {
	m, scout := serveScouted(t, scannedTree(), nil)
	for i := range 3 * listingsBeforeScan {
		m.names(scannedDir(i * 701 % scannedDirs))
	}
	if scout.starts.Load() != 0 {
		t.Error("a scout was started")
	}
}

func TestScanByNamePlansNothingAfterARemovedDirectory(t *testing.T) {
	m := serveStepped(t, memtree.New(files{"a/1": "", "b/1": "", "c/1": ""}))
	removed, err := os.Open(filepath.Join(m.dir, "c"))
	testenv.Check(t, err)
	defer removed.Close()
	m.stat("c/1")
	m.tree.mu.Lock()
	dir := m.tree.root.listing.children[2].inode
	m.tree.mu.Unlock()
	m.settle(m.flip(m.drainFor(memtree.New(files{"a/1": ""}))))
	m.tree.mu.Lock()
	defer m.tree.mu.Unlock()
	if dirs, _ := m.tree.plan(&scan{version: m.tree.current}, dir); len(dirs) > 0 {
		t.Errorf("%d directories follow one that has gone", len(dirs))
	}
}
