package engine

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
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
