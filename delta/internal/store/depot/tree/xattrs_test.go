package tree

import (
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object/objecttest"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// noted gives one node an extended attribute.
type noted struct {
	snapshot.Snapshot
	node snapshot.Node
}

func (n noted) Xattrs(node snapshot.Node) ([]snapshot.Xattr, error) {
	if node != n.node {
		return nil, nil
	}
	return []snapshot.Xattr{{Name: "user.note"}}, nil
}

func TestTopPageSaysWhenThereAreNoXattrs(t *testing.T) {
	plain := memtree.New(map[string]string{"dir/file": "text"})
	for source, want := range map[snapshot.Snapshot]snapshot.XattrUse{
		plain:                      snapshot.XattrsAbsent,
		noted{plain, plain.Root()}: snapshot.XattrsPossible,
		noted{plain, resolve(t, plain, "dir/file")}: snapshot.XattrsPossible,
	} {
		store := objecttest.New()
		b := &Builder{Sink: store}
		root, totals, err := b.Directory(t.Context(), RootName, source, nil)
		testenv.Check(t, err)
		top, err := b.Top(root, []ProfileDraft{{Name: "profile"}}, totals.Xattrs)
		testenv.Check(t, err)
		r := Open(store, Root{Top: top})
		if testenv.Check(t, r.CheckRoot()); r.Totals().Xattrs != want {
			t.Errorf("%+v is read as %d", source, r.Totals().Xattrs)
		}
	}
}
