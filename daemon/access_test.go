package daemon

import (
	"testing"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// permitted is a tree of user 1 and group 1, open to all but where modes says otherwise.
type permitted struct {
	snapshot.Snapshot
	modes map[snapshot.Node]snapshot.Mode
}

func (p permitted) Stat(node snapshot.Node) (snapshot.Attr, error) {
	attr, err := p.Snapshot.Stat(node)
	mode, ok := p.modes[node]
	if !ok {
		mode = 0o755
	}
	attr.Mode, attr.UID, attr.GID = attr.Mode.Type()|mode, 1, 1
	return attr, err
}

type modes = map[string]snapshot.Mode

func treeWith(t *testing.T, content string, modes modes) snapshot.Snapshot {
	tree := permitted{memtree.New(map[string]string{"a/b/file": content}), map[snapshot.Node]snapshot.Mode{}}
	for path, mode := range modes {
		node, err := snapshot.Resolve(tree, path)
		testenv.Check(t, err)
		tree.modes[node] = mode
	}
	return tree
}

func TestGuestSeesOnlyChangesThatItCouldFind(t *testing.T) {
	other, member, owner := control.Peer{UID: 2}, control.Peer{UID: 2, Groups: []uint32{9, 1}}, control.Peer{UID: 1, Groups: []uint32{1}}
	for name, c := range map[string]struct {
		peer      control.Peer
		old, next modes
		content   string
		want      bool
	}{
		"open":                     {other, nil, nil, "new", true},
		"closed far above":         {other, modes{"a": 0o750}, modes{"a": 0o750}, "new", false},
		"closed only now":          {other, nil, modes{"a/b": 0o700}, "new", false},
		"closed only before":       {other, modes{"a/b": 0o700}, nil, "new", false},
		"searched but not listed":  {other, modes{"a": 0o711}, modes{"a": 0o711}, "new", false},
		"listed but not searched":  {other, modes{"a": 0o744}, modes{"a": 0o744}, "new", false},
		"open to the group":        {member, modes{"a": 0o750}, modes{"a": 0o750}, "new", true},
		"closed to the group only": {member, modes{"a": 0o705}, modes{"a": 0o705}, "new", false},
		"closed to the owner only": {owner, modes{"a": 0o055}, modes{"a": 0o055}, "new", false},
		"unreadable":               {other, modes{"a/b/file": 0o600}, modes{"a/b/file": 0o600}, "new", false},
		"unreadable, another size": {other, modes{"a/b/file": 0o600}, modes{"a/b/file": 0o600}, "newer", true},
	} {
		change := snapshot.Change{Kind: snapshot.Changed, Path: "a/b/file"}
		if got := (guest{c.peer}).sees(change, treeWith(t, "old", c.old), treeWith(t, c.content, c.next)); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestGuestMustBeAbleToEnterTheMount(t *testing.T) {
	g, open := guest{control.Peer{UID: 4321}}, []mounttable.Mount{{Dir: "/tree", AllowOther: true}}
	if !g.canRead(open, treeWith(t, "", nil)) {
		t.Error("an open mount is refused")
	}
	if g.canRead(open, treeWith(t, "", modes{".": 0o711})) || g.canRead([]mounttable.Mount{{Dir: "/tree"}}, treeWith(t, "", nil)) || g.canRead(nil, treeWith(t, "", nil)) {
		t.Error("a closed root, a mount without allow_other or a detached one is open")
	}
}

func TestOneGuestCannotCrowdOutAnother(t *testing.T) {
	list := allowance{each: maxCallsPerGuest, all: maxGuestCalls}
	var leave func()
	for range maxCallsPerGuest {
		leave, _ = list.take(1)
	}
	_, beyond := list.take(1)
	_, another := list.take(2)
	leave()
	if _, again := list.take(1); beyond || !another || !again {
		t.Errorf("admitted beyond the limit: %t; another user: %t; after a call ended: %t", beyond, another, again)
	}
}
