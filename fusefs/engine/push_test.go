package engine

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

func TestSmallFilesArePushedWhereThatShowsNoOtherMemory(t *testing.T) {
	const dirs, each = 20, 50
	tree := files{}
	for i := range dirs * each {
		tree[fmt.Sprintf("d%02d/%d", i/each, i)] = "content"
	}
	m := serveStepped(t, memtree.New(tree))
	for _, dir := range m.names(".") {
		for _, name := range m.names(dir) {
			m.read(filepath.Join(dir, name))
		}
	}
	requests, safe := m.Stats().Requests, runningRelease().clearsStoredPages()
	if safe && requests > 300 || !safe && requests < dirs*each {
		t.Fatalf("reading 1,000 small files in order took %d requests on Linux %s", requests, runningRelease())
	}
	want := append([]byte("content"), make([]byte, os.Getpagesize()-len("content"))...)
	for name := range tree {
		fd, err := unix.Open(filepath.Join(m.dir, name), unix.O_RDONLY, 0)
		testenv.Check(t, err)
		// The page is faulted in here, since Go can deadlock over a fault that it must serve.
		page, err := unix.Mmap(fd, 0, len(want), unix.PROT_READ, unix.MAP_SHARED|unix.MAP_POPULATE)
		testenv.Check(t, err)
		if !bytes.Equal(page, want) {
			t.Errorf("%s is not zero past its end", name)
		}
		testenv.Check(t, unix.Munmap(page))
		testenv.Check(t, unix.Close(fd))
	}
}

func TestFilesArePushedLongAfterTheirListingOnlyIfAllAreRead(t *testing.T) {
	const dirs, each = 100, 10
	name := func(i int) string { return fmt.Sprintf("d%02d/%d", i/each, i%each) }
	tree := files{}
	for i := range dirs * each {
		tree[name(i)] = name(i)
	}
	for _, step := range []int{1, each} {
		m := serveStepped(t, memtree.New(tree))
		for _, dir := range m.names(".") {
			m.names(dir)
		}
		for i := 0; i < len(tree); i += step {
			if got := m.read(name(i)); got != name(i) {
				t.Fatalf("%s holds %q", name(i), got)
			}
		}
		m.tree.mu.Lock()
		last := m.tree.root.listing.children[dirs-2].inode.listing
		unread := last.hasPushable()
		m.tree.mu.Unlock()
		if requests := m.Stats().Requests; step == 1 && runningRelease().clearsStoredPages() && requests > 4*dirs || step > 1 && !unread {
			t.Errorf("reading one file in %d took %d requests; others are unread: %v", step, requests, unread)
		}
	}
}

// batched downloads its files in batches, each when one of its files is read.
type batched struct {
	incomplete
	batchOf    map[snapshot.Node]*atomic.Bool
	cachedOnly bool
}

func (b batched) Cached() snapshot.Snapshot {
	b.cachedOnly = true
	return b
}

func (b batched) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	if b.cachedOnly && !b.batchOf[file].Load() {
		return 0, errors.New("not here")
	}
	b.batchOf[file].Store(true)
	return b.Snapshot.ReadAt(file, p, off)
}

func TestFilesThatWereNotCachedArePushedOnceTheyAre(t *testing.T) {
	const dirsPerBatch, walked = 200, 2000
	for _, listsFirst := range []bool{false, true} {
		tree, here := scannedTree(), make([]atomic.Bool, scannedDirs/dirsPerBatch)
		snap := batched{incomplete: incomplete{tree}, batchOf: map[snapshot.Node]*atomic.Bool{}}
		for i := range scannedDirs {
			for n := range namesPerDir - 1 {
				file, err := snapshot.Resolve(tree, fmt.Sprint(scannedDir(i), "/", n))
				testenv.Check(t, err)
				snap.batchOf[file] = &here[i/dirsPerBatch]
			}
		}
		m := serveStepped(t, snap)
		// Each listing takes two requests.
		allowed := m.Stats().Requests + 2*walked + walked/8
		if listsFirst {
			for _, category := range m.names(".") {
				for _, dir := range m.names(category) {
					m.names(filepath.Join(category, dir))
				}
			}
			allowed = m.Stats().Requests + walked/8
		}
		m.walk(walked)
		if requests := m.Stats().Requests; requests > allowed && runningRelease().clearsStoredPages() {
			t.Errorf("%d requests are more than %d; listed first: %v", requests, allowed, listsFirst)
		}
		if here[walked/dirsPerBatch].Load() {
			t.Error("files were downloaded that nobody read")
		}
	}
}

func TestFileThatIsReadWhileItsPushFailsIsNotPushedAgain(t *testing.T) {
	m := serveStepped(t, memtree.New(files{"d/file": "content"}))
	m.names("d")
	h := &handler{tree: m.tree}
	m.tree.mu.Lock()
	dirs := []*inode{m.tree.root.listing.children[0].inode}
	m.tree.mu.Unlock()
	claimed, _ := h.claim(nil, dirs)
	defer claimed[0].done()
	h.noteRead(claimed[0].inode)
	h.unclaim(claimed)
	if again, _ := h.claim(nil, dirs); len(again) > 0 {
		t.Error("its reader would push it, and wait for its own page")
	}
}
