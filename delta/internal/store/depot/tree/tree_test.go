package tree

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object/objecttest"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}

func build(t testing.TB, store *objecttest.Store, files map[string]string) (root Root) {
	b := &Builder{Sink: store}
	dir, totals, err := b.Directory(t.Context(), RootName, memtree.New(files), nil)
	testenv.Check(t, err)
	top, err := b.Top(dir, nil, totals.Xattrs)
	testenv.Check(t, err)
	return Root{top, totals}
}

func resolve(t testing.TB, snap snapshot.Snapshot, path string) snapshot.Node {
	node, err := snapshot.Resolve(snap, path)
	testenv.Check(t, err)
	return node
}

func wide(entries int) map[string]string {
	files := map[string]string{}
	for i := range entries {
		files[fmt.Sprintf("wide/%07d", 2*i)] = fmt.Sprint(i)
	}
	return files
}

func TestATreeReadsBackAsItWasBuilt(t *testing.T) {
	files := wide(3000)
	maps.Copy(files, map[string]string{
		"empty": "", "emptydir/": "", "a/b/\xff\n": "odd", "large": noise(20 << 20), "link": memtree.SymlinkTo + "a",
		"wide/twin": memtree.HardLinkTo + "large",
	})
	store := objecttest.New()
	r := Open(store, build(t, store, files))
	testenv.Check(t, snapshot.Diff(memtree.New(files), r, func(c snapshot.Change) error { return fmt.Errorf("%+v", c) }))
	if resolve(t, r, "wide/twin") != resolve(t, r, "large") {
		t.Error("a hard link has a node of its own")
	}
	nodes, numbers := map[snapshot.Node]string{}, map[uint32]snapshot.Node{}
	testenv.Check(t, snapshot.Walk(r, r.Root(), func(path string, node snapshot.Node, attr snapshot.Attr) error {
		nodes[node] = path
		entries, _ := r.ReadDir(node)
		for _, e := range entries {
			numbers[e.Number] = e.Node
		}
		return nil
	}))
	if want := int(r.Totals().Nodes); len(nodes) != want || len(numbers) != want-1 {
		t.Errorf("%d nodes and %d numbers for %d objects", len(nodes), len(numbers), want)
	}
	// A process that takes over a mount meets nodes before any lookup.
	for node, path := range nodes {
		if r.Trim(); strings.HasSuffix(path, "00") {
			if e, err := r.Entry(node); err != nil || !strings.HasSuffix(path, e.Name) {
				t.Fatalf("the node of %s gives %+v, %v", path, e, err)
			}
		}
	}
}

func TestNodesKeepTheirPlacesInTheSpanOfAnUnchangedDirectory(t *testing.T) {
	files, store := wide(3000), objecttest.New()
	maps.Copy(files, map[string]string{"a/first": "", "wide/1/empty/": "", "wide/1/file": "", "wide/link": memtree.HardLinkTo + "a/first", "z": ""})
	places := func() (first snapshot.Node, inside map[string]snapshot.Node) {
		r := Open(store, build(t, store, files))
		first, end := r.Span(resolve(t, r, "wide"))
		inside = map[string]snapshot.Node{}
		testenv.Check(t, snapshot.Walk(r, r.Root(), func(path string, node snapshot.Node, _ snapshot.Attr) error {
			within := first <= node && node < end
			if within != (strings.HasPrefix(path, "wide/") && path != "wide/link") {
				t.Errorf("%s lies in the span: %v", path, within)
			} else if within {
				inside[path] = node - first
			}
			return nil
		}))
		return first, inside
	}
	firstBefore, before := places()
	files["a/b/added"] = ""
	if first, after := places(); first == firstBefore || !maps.Equal(before, after) {
		t.Errorf("the span went from %d to %d, and its nodes did not all go with it", firstBefore, first)
	}
}

func TestAHugeDirectoryIsReadAndChangedInParts(t *testing.T) {
	const part = 80 << 10
	files, store := wide(60_000), objecttest.New()
	r := Open(store, build(t, store, files))
	resolve(t, r, "wide/0077778")
	if _, err := snapshot.Resolve(r, "wide/0077779"); !errors.Is(err, fs.ErrNotExist) || store.Viewed > part {
		t.Errorf("two lookups read %d bytes: %v", store.Viewed, err)
	}
	before := store.Size()
	files["wide/0000001"] = "new"
	if build(t, store, files); store.Size()-before > part {
		t.Errorf("one more entry added %d bytes", store.Size()-before)
	}
}

func TestAnInsertionReplacesFewChunks(t *testing.T) {
	store, data := objecttest.New(), noise(8<<20)
	build(t, store, map[string]string{"file": data})
	before := store.Size()
	if build(t, store, map[string]string{"moved": data[:3<<20] + "inserted" + data[3<<20:]}); store.Size()-before > 3*MaxChunk {
		t.Errorf("eight bytes added %d", store.Size()-before)
	}
}

func TestZerosBecomeHoles(t *testing.T) {
	const hole = 4 << 20
	store, data := objecttest.New(), "head"+strings.Repeat("\x00", hole)+"middle"+strings.Repeat("\x00", hole)
	r := Open(store, build(t, store, map[string]string{"file": data, "zeros": data[4:hole]}))
	file := resolve(t, r, "file")
	got := bytes.Repeat([]byte{1}, len(data)+1)
	if n, err := r.ReadAt(file, got, 0); string(got[:n]) != data || !errors.Is(err, io.EOF) {
		t.Errorf("read %d bytes, %v", n, err)
	}
	if attr, _ := r.Stat(file); attr.Sparse < 2*hole-3*MaxChunk || store.Size() > 3*MaxChunk {
		t.Errorf("%d bytes are holes, and %d are stored", attr.Sparse, store.Size())
	}
	start, end, err := r.NextData(file, hole/2)
	if err != nil || !strings.Contains(data[start:end], "middle") || end-start > 2*MaxChunk {
		t.Errorf("the data after the first hole is at %d to %d, %v", start, end, err)
	}
	if _, _, err := r.NextData(resolve(t, r, "zeros"), 0); !errors.Is(err, io.EOF) {
		t.Errorf("a file of zeros has data: %v", err)
	}
}

// withRoot returns a version whose root directory is the given page, and all of its nodes.
func withRoot(t testing.TB, store *objecttest.Store, page []byte, slots uint32) (*Reader, map[object.Hash]struct{}) {
	ref, _ := store.Put(object.Node, page)
	root := Entry{Name: RootName, Attr: snapshot.Attr{Mode: snapshot.TypeDir, Nlink: 2}, Ref: ref, Slots: slots}
	top, err := (&Builder{Sink: store}).Top(root, nil, snapshot.XattrsPossible)
	testenv.Check(t, err)
	nodes := map[object.Hash]struct{}{}
	for hash := range store.Data {
		nodes[hash] = struct{}{}
	}
	return Open(store, Root{Top: top}), nodes
}

func TestCheckRefusesBadDirectories(t *testing.T) {
	store := objecttest.New()
	b := &Builder{Sink: store}
	chunk, _ := store.Put(object.Leaf, []byte("four"))
	list, _ := b.putNode(encodeList([]Extent{{Ref: chunk, Size: 4}, {Size: 4}}))
	file := func(name string) Entry {
		return Entry{Name: name, Attr: snapshot.Attr{Mode: snapshot.TypeRegular, Nlink: 1}}
	}
	with := func(e Entry, change func(*Entry)) Entry { change(&e); return e }
	lower, _ := b.putPage(new(draftOf(Page{Entries: []Entry{file("a"), file("z")}})))
	for name, page := range map[string]Page{
		"dot dot":           {Entries: []Entry{file("..")}},
		"slash":             {Entries: []Entry{file("a/b")}},
		"twice":             {Entries: []Entry{file("a"), file("a")}},
		"unknown type":      {Entries: []Entry{with(file("a"), func(e *Entry) { e.Mode = 0o170000 })}},
		"empty link":        {Entries: []Entry{with(file("a"), func(e *Entry) { e.Mode = snapshot.TypeSymlink })}},
		"wrong size":        {Entries: []Entry{with(file("a"), func(e *Entry) { e.Ref, e.Size = list, 9 })}},
		"link to nothing":   {Entries: []Entry{with(file("a"), func(e *Entry) { e.First = "b" })}},
		"link to itself":    {Entries: []Entry{with(file("a"), func(e *Entry) { e.First = "a" })}},
		"link to another":   {Entries: []Entry{file("a"), with(file("b"), func(e *Entry) { e.First, e.Ref = "a", chunk })}},
		"wrong slots":       {Height: 1, Entries: []Entry{with(lower, func(e *Entry) { e.Slots++ })}},
		"overlapping pages": {Height: 1, Entries: []Entry{lower, with(lower, func(e *Entry) { e.Name = "b" })}},
	} {
		r, nodes := withRoot(t, store, page.encode().Append(nil), uint32(page.slots()))
		if err := r.Check(t.Context(), nodes); !errors.Is(err, object.ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzPage(f *testing.F) {
	seeded := objecttest.New()
	files := map[string]string{"a": "1", "d/b": "2", "large": strings.Repeat("\x00", 200<<10) + "x", "l": memtree.SymlinkTo + "a", "z": memtree.HardLinkTo + "a"}
	top, err := ReadPage(seeded, build(f, seeded, files).Top)
	testenv.Check(f, err)
	f.Add(seeded.Data[top.Entries[0].Ref.Hash], top.Entries[0].Slots)
	f.Fuzz(func(t *testing.T, page []byte, slots uint32) {
		store := objecttest.New()
		store.Data = maps.Clone(seeded.Data)
		_, _ = decodeXattrs(page)
		if n, err := object.DecodeNode(page); err == nil {
			_, _ = decodeList(n)
		}
		r, nodes := withRoot(t, store, page, slots%1000)
		_ = r.Check(t.Context(), nodes)
		_ = snapshot.Walk(r, r.Root(), func(_ string, node snapshot.Node, attr snapshot.Attr) error {
			buf := make([]byte, 100)
			if n, err := r.ReadAt(node, buf, attr.Size/2); err == nil && n != len(buf) {
				t.Errorf("a short read of %d bytes has no error", n)
			}
			_, _ = r.Xattrs(node)
			return nil
		})
	})
}
