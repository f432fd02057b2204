package publisher

import (
	"context"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object/objecttest"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

type storedOrigin struct {
	*tree.Reader
	object.Source
	root tree.Root
}

func (o storedOrigin) Version() tree.Root                             { return o.root }
func (storedOrigin) FetchObjects(context.Context, []object.Ref) error { return nil }

func TestASourceWithTwoObjectsAtOneAddressIsNotCopiedAsItIs(t *testing.T) {
	for _, ambiguous := range []bool{false, true} {
		store := objecttest.New()
		var files []tree.Entry
		for _, name := range []string{"a", "b"} {
			ref, err := store.Put(object.Leaf, []byte(name))
			testenv.Check(t, err)
			files = append(files, tree.Entry{Name: name, Attr: snapshot.Attr{Mode: snapshot.TypeRegular, Nlink: 1}, Ref: ref})
		}
		if ambiguous {
			files[1].Ref.Address = files[0].Ref.Address
		}
		builder := &tree.Builder{Sink: store}
		ref, slots, err := builder.PutDirectory(files)
		testenv.Check(t, err)
		dir := tree.Entry{Name: tree.RootName, Attr: snapshot.Attr{Mode: snapshot.TypeDir, Nlink: 2}, Ref: ref, Slots: slots}
		top, err := builder.Top(dir, nil, snapshot.XattrsAbsent)
		testenv.Check(t, err)
		root, p := tree.Root{Top: top}, &publication{Job: new(publish.Job), ctx: t.Context()}
		if changes, err := p.planCopy(storedOrigin{tree.Open(store, root), store, root}); err != nil || (changes == nil) != ambiguous {
			t.Errorf("with ambiguous %v: %v, %v", ambiguous, changes, err)
		}
	}
}
