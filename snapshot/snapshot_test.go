package snapshot_test

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

type files = map[string]string

func ExampleDiff() {
	monday := memtree.New(files{"app/app-1.ebuild": "1", "app/Manifest": "one"})
	tuesday := memtree.New(files{"app/app-2.ebuild": "2", "app/Manifest": "two"})
	err := snapshot.Diff(monday, tuesday, func(change snapshot.Change) error {
		fmt.Println(change.Kind, change.Path)
		return nil
	})
	fmt.Println(err)
	// Output:
	// changed app/Manifest
	// removed app/app-1.ebuild
	// added app/app-2.ebuild
	// <nil>
}

func TestDiffFollowsTypeChangesAndLateDifferences(t *testing.T) {
	long := strings.Repeat("x", 300_000)
	old := memtree.New(files{"d2f/a/b": "", "f2d": "", "link": "-> a", "late": long + "1", "same": long})
	next := memtree.New(files{"d2f": "", "f2d/a": "", "link": "-> b", "late": long + "2", "same": long})
	var got []string
	testenv.Check(t, snapshot.Diff(old, next, func(change snapshot.Change) error {
		got = append(got, fmt.Sprint(change.Kind, " ", change.Path))
		return nil
	}))
	want := []string{"changed d2f", "removed d2f/a", "removed d2f/a/b", "changed f2d", "added f2d/a", "changed late", "changed link"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// labelled gives every node the same extended attributes.
type labelled struct {
	snapshot.Snapshot
	xattrs []snapshot.Xattr
}

func (l labelled) Xattrs(snapshot.Node) ([]snapshot.Xattr, error) { return l.xattrs, nil }

func TestTheOrderOfXattrsIsNoDifference(t *testing.T) {
	a, b, otherB := snapshot.Xattr{Name: "user.a"}, snapshot.Xattr{Name: "user.b"}, snapshot.Xattr{Name: "user.b", Value: []byte("1")}
	old := labelled{memtree.New(nil), []snapshot.Xattr{a, b}}
	for want, xattrs := range map[bool][]snapshot.Xattr{true: {b, a}, false: {otherB, a}} {
		if same, err := snapshot.SameContent(old, old.Root(), labelled{old, xattrs}, old.Root()); same != want || err != nil {
			t.Errorf("%v gave %v, %v", xattrs, same, err)
		}
	}
}

func TestResolveStaysInsideAndFollowsNoLink(t *testing.T) {
	tree := memtree.New(files{"d/f": "x", "link": "-> d"})
	want, err := snapshot.Resolve(tree, "d/f")
	testenv.Check(t, err)
	if got, err := snapshot.Resolve(tree, "../../d//f"); got != want || err != nil {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := snapshot.Resolve(tree, "link/f"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("through a link: %v", err)
	}
}

// endless has one directory in each directory: itself, or with step a new one.
type endless struct {
	*memtree.Tree
	step snapshot.Node
}

func (endless) Stat(snapshot.Node) (snapshot.Attr, error) {
	return snapshot.Attr{Mode: snapshot.TypeDir}, nil
}

func (e endless) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	return []snapshot.Entry{{Name: "d", Node: dir + e.step, Type: snapshot.TypeDir}}, nil
}

func TestWalkRefusesWhatIsNoTree(t *testing.T) {
	for step, cause := range []string{"directory cycle", "more than 2048 deep"} {
		err := snapshot.Walk(endless{step: snapshot.Node(step)}, 0, func(string, snapshot.Node, snapshot.Attr) error { return nil })
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

// crowded is endless, with many more names in each directory.
type crowded struct {
	endless
	entries []snapshot.Entry
}

func (c crowded) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	c.entries[0].Node = dir + 1
	return c.entries, nil
}

func TestWalkRefusesATreePastItsLimits(t *testing.T) {
	for cause, c := range map[string]struct {
		name  string
		count int
	}{"limit of 16777216 entries": {"d", 1 << 16}, "limit of 65536 bytes": {strings.Repeat("d", 255), 1}} {
		tree := crowded{entries: slices.Repeat([]snapshot.Entry{{Name: c.name}}, c.count)}
		err := snapshot.Walk(tree, 0, func(string, snapshot.Node, snapshot.Attr) error { return nil })
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
