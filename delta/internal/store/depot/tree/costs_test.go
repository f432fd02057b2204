package tree

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object/objecttest"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

// sparseTree has one file, with data at the offsets and holes elsewhere.
func sparseTree(t *testing.T, size int64, offsets ...int64) snapshot.Snapshot {
	dir := t.TempDir()
	file, err := os.Create(filepath.Join(dir, "file"))
	testenv.Check(t, err)
	defer file.Close()
	testenv.Check(t, file.Truncate(size))
	for i, off := range offsets {
		_, err := file.WriteAt([]byte(noise(1+i*70_001)), off)
		testenv.Check(t, err)
	}
	source, err := dirtree.Open(dir)
	testenv.Check(t, err)
	return source
}

func TestSkippingHolesMakesTheSameObjects(t *testing.T) {
	for _, offsets := range [][]int64{nil, {0}, {5<<20 + 76}, {40_000, 400_001, 2 << 20, 3<<20 - 1}} {
		source := sparseTree(t, 5<<20+77, offsets...)
		skipped, _, err := (&Builder{Sink: objecttest.New()}).Directory(t.Context(), RootName, source, nil)
		testenv.Check(t, err)
		read, _, err := (&Builder{Sink: objecttest.New()}).Directory(t.Context(), RootName, struct{ snapshot.Snapshot }{source}, nil)
		if testenv.Check(t, err); skipped != read {
			t.Errorf("data at %d gives %+v, but %+v when all is read", offsets, skipped, read)
		}
	}
}

func TestHugeHoleIsNotRead(t *testing.T) {
	const size = 1 << 40
	store := objecttest.New()
	root, _, err := (&Builder{Sink: store}).Directory(t.Context(), RootName, sparseTree(t, size, size/2), nil)
	testenv.Check(t, err)
	r, got := OpenEntry(store, root), make([]byte, 2)
	if _, err := r.ReadAt(resolve(t, r, "file"), got, size/2-1); err != nil || string(got) != "\x00"+noise(1) {
		t.Errorf("the middle holds %q, %v", got, err)
	}
	if n, err := r.ReadAt(resolve(t, r, "file"), got, size-1); n != 1 || err != io.EOF { //nolint:errorlint // Only the bare value ends a file.
		t.Errorf("the end has %d bytes, %v", n, err)
	}
}

func TestHardLinksReadEachPageOnce(t *testing.T) {
	// Long targets make the first names outgrow the ordinary cache.
	const count, stride = 2 * pageBudget / maxPath, 997
	link := Entry{Attr: snapshot.Attr{Mode: snapshot.TypeSymlink, Nlink: 2}, Target: strings.Repeat("t", maxPath)}
	firsts, seconds := make([]Entry, count), make([]Entry, count)
	for i := range count {
		link.Name = fmt.Sprintf("%05d", i)
		firsts[i], seconds[i] = link, link
		seconds[i].First = fmt.Sprintf("a/%05d", i*stride%count)
	}
	store := objecttest.New()
	b := &Builder{Sink: store}
	dir := func(name string, entries ...Entry) Entry {
		e, err := b.plainDir(name, entries...)
		testenv.Check(t, err)
		return e
	}
	reads := map[object.Ref]int{}
	r := OpenEntry(object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		reads[ref]++
		return store.View(ref, use)
	}), dir(RootName, dir("a", firsts...), dir("b", seconds...)))
	_, err := r.ReadDir(resolve(t, r, "b"))
	testenv.Check(t, err)
	for ref, times := range reads {
		if times > 1 {
			t.Fatalf("page %s was read %d times", ref.Hash, times)
		}
	}
}
