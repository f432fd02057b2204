package engine

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// spannedTree rests on memtree's numbering of nodes in the order of their paths.
type spannedTree struct {
	snapshot.Snapshot
	plain  snapshot.Snapshot
	listed sync.Map
}

func newSpannedTree(content files) *spannedTree {
	tree := memtree.New(content)
	return &spannedTree{Snapshot: tree, plain: tree}
}

func (s *spannedTree) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	s.listed.Store(dir, true)
	return s.plain.ReadDir(dir)
}

func (s *spannedTree) Span(dir snapshot.Node) (first, end snapshot.Node) {
	err := snapshot.Walk(s.plain, dir, func(_ string, node snapshot.Node, _ snapshot.Attr) error {
		end = max(end, node+1)
		return nil
	})
	if err != nil {
		return 0, 0
	}
	return dir + 1, end
}

func (s *spannedTree) Fingerprint(dir snapshot.Node) (snapshot.Fingerprint, bool) {
	var description []byte
	err := snapshot.Walk(s.plain, dir, func(path string, node snapshot.Node, attr snapshot.Attr) error {
		content := make([]byte, attr.Size)
		_, _ = s.ReadAt(node, content, 0)
		description = fmt.Appendf(description, "%q %v %q\n", path, attr, content)
		return nil
	})
	return sha256.Sum256(description), err == nil
}

func TestUnchangedDirectoriesMoveWithoutBeingListed(t *testing.T) {
	before := files{
		"a/edit": "old", "a/first": "linked", "same/deep/file": "1", "same/deep/twin": memtree.HardLinkTo + "same/deep/file",
		"same/linking/out": memtree.HardLinkTo + "a/first", "same/linking/sub/file": "2", "same/unseen": "3",
	}
	after := maps.Clone(before)
	maps.Copy(after, files{"a/edit": "new", "a/added": "4", "a/later": "5"})
	m := serveStepped(t, newSpannedTree(before))
	infos := map[string]os.FileInfo{}
	for _, name := range []string{"a/first", "same/deep/file", "same/deep/twin", "same/linking/out", "same/linking/sub/file"} {
		infos[name] = m.stat(name)
	}
	next := newSpannedTree(after)
	m.settle(m.flip(m.drainFor(next)))

	var listed []string
	testenv.Check(t, snapshot.Walk(next.plain, next.Root(), func(path string, node snapshot.Node, _ snapshot.Attr) error {
		if _, found := next.listed.Load(node); found {
			listed = append(listed, path)
		}
		return nil
	}))
	if want := []string{".", "a", "same/linking"}; !slices.Equal(listed, want) {
		t.Errorf("the switch listed %q, want %q", listed, want)
	}
	for name, info := range infos {
		if !os.SameFile(info, m.stat(name)) {
			t.Errorf("%s has a new inode", name)
		}
	}
	after["same/deep/twin"], after["same/linking/out"] = "1", "linked"
	for name, want := range after {
		if got := m.read(name); got != want {
			t.Errorf("%s holds %q, want %q", name, got, want)
		}
	}
}
