package engine

import (
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// readCounter hides a snapshot's fingerprints.
type readCounter struct {
	snapshot.Snapshot
	reads atomic.Int64
}

func (c *readCounter) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	c.reads.Add(1)
	return c.Snapshot.ReadAt(file, p, off)
}

// switchTo returns how often the switch read content of next.
func (m stepped) switchTo(identity string, next files) int64 {
	counter := &readCounter{Snapshot: memtree.New(next)}
	m.switching.Unlock()
	defer m.switching.Lock()
	testenv.Check(m.t, m.Switch(Generation{Identity: identity, Snapshot: counter}))
	return counter.reads.Load()
}

func (m stepped) stat(name string) os.FileInfo {
	info, err := os.Lstat(filepath.Join(m.dir, name))
	testenv.Check(m.t, err)
	return info
}

func TestSwitchingBackComparesOnlyWhatChanged(t *testing.T) {
	one, two := files{"edit": "1", "same": "s", "z/same": "z"}, files{"added": "a", "edit": "2", "same": "s", "z/same": "z"}
	other := files{"edit": "1", "same": "S", "z/same": "z"}
	m := serveStepped(t, memtree.New(files{}))
	for i, step := range []struct {
		identity string
		tree     files
		reads    int64
	}{{"one", one, 0}, {"two", two, 3}, {"one", one, 1}, {"two", two, 1}, {"other", other, 3}, {"one", one, 3}, {"", two, 3}, {"", one, 3}, {"", other, 3}} {
		if reads := m.switchTo(step.identity, step.tree); reads != step.reads {
			t.Errorf("step %d read %d files, want %d", i, reads, step.reads)
		}
		for name, want := range step.tree {
			if got := m.read(name); got != want {
				t.Errorf("step %d: %s holds %q, want %q", i, name, got, want)
			}
		}
	}
}

func TestSharedSurveyFindsEachChange(t *testing.T) {
	before, after := files{}, files{}
	for i := range 3 * runLength {
		// Half lie in one directory, whose files are handed over in runs.
		name := fmt.Sprintf("%d/%d", i%2*(i%(2*minShared)), i)
		if before[name], after[name] = "old", "old"; i%7 == 0 {
			after[name] = "new"
		}
	}
	m := serveStepped(t, memtree.New(before))
	infos := map[string]os.FileInfo{}
	for name := range before {
		infos[name] = m.stat(name)
	}
	m.switchTo("", after)
	for name, content := range after {
		if kept := os.SameFile(infos[name], m.stat(name)); kept != (content == "old") {
			t.Fatalf("%s is %s, and keeping its inode is %v", name, content, kept)
		}
	}
}
