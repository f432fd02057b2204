package engine

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv/memtree"
)

func TestSwitchNeedsNothingOfTheOldVersion(t *testing.T) {
	m := serveStepped(t, memtree.New(files{"edit": "1", "gone": "g", "dir/edit": "1"}))
	m.names(".")
	m.read("edit")
	m.read("gone")
	m.read("dir/edit")
	if _, err := os.Stat(filepath.Join(m.dir, "added")); !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	// This is what a successor has of a lazy version that the mirror has dropped.
	m.tree.mu.Lock()
	m.tree.root.listing, m.tree.current.Snapshot = nil, lost{errors.New("not on the mirror")}
	m.tree.mu.Unlock()

	next := files{"added": "a", "edit": "2", "dir/edit": "2"}
	m.switchTo("", next)
	for name, want := range next {
		if got := m.read(name); got != want {
			t.Errorf("%s holds %q, want %q", name, got, want)
		}
	}
	if got := m.names("."); !slices.Equal(got, []string{"added", "dir", "edit"}) {
		t.Errorf("the root lists %q", got)
	}
	if _, err := os.Stat(filepath.Join(m.dir, "gone")); !errors.Is(err, fs.ErrNotExist) && m.tree.state.minor >= pruneMinor {
		t.Errorf("a name that has gone gives %v", err)
	}
}

func TestFilesBelowALostRootAreStillRead(t *testing.T) {
	tree := memtree.New(files{"a/file": "a", "b/file": "b"})
	m := serveWith(t, Options{First: Generation{Snapshot: tree}, OnError: func(err error) { t.Error(err) }})
	m.names("b")
	m.tree.mu.Lock()
	m.tree.root.listing = &listing{lost: errors.New("not on the mirror")}
	m.tree.mu.Unlock()
	if got := m.read("b/file"); got != "b" {
		t.Errorf("the file holds %q", got)
	}
}
