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
