package tree

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object/objecttest"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

func TestEditingGivesThePagesOfBuildingAfreshAndDiffFindsTheEdits(t *testing.T) {
	store, random, files := objecttest.New(), rand.New(rand.NewPCG(1, 1)), map[string]Entry{}
	b := &Builder{Sink: store}
	reads := 0
	counting := object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		reads++
		return store.View(ref, use)
	})
	dir := Entry{Attr: snapshot.Attr{Mode: snapshot.TypeDir, Nlink: 2}}
	for round, count := range []int{1, 1, 20_000, 1, 1, 30, -1, 1} {
		edits := Edits{}
		for range count {
			name := fmt.Sprint(random.IntN(30_000))
			if _, exists := files[name]; exists && edits[name] == nil {
				edits[name] = nil
			} else {
				edits[name] = &Entry{Name: name, Attr: snapshot.Attr{Mode: snapshot.TypeRegular, Nlink: 1, Mtime: int64(round)}}
			}
		}
		for name := range files {
			if count < 0 {
				edits[name] = nil
			}
		}
		for name, e := range edits {
			if delete(files, name); e != nil {
				files[name] = *e
			}
		}
		reads = 0
		next, err := b.Edit(counting, dir, edits)
		testenv.Check(t, err)
		var changed []string
		testenv.Check(t, Diff(counting, "", dir, next, func(path string, _, _ Entry) error {
			changed = append(changed, path)
			return nil
		}))
		if !slices.Equal(changed, slices.Sorted(maps.Keys(edits))) || count == 1 && reads > 25 {
			t.Fatalf("round %d: %d edits gave %d changes, in %d reads", round, len(edits), len(changed), reads)
		}
		var all []Entry
		for _, name := range slices.Sorted(maps.Keys(files)) {
			all = append(all, files[name])
		}
		if ref, slots, err := b.PutDirectory(all); ref != next.Ref || slots != next.Slots || err != nil {
			t.Fatalf("round %d: the directory has other pages: %v", round, err)
		}
		dir = next
	}
}
