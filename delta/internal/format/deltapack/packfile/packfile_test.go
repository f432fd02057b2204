package packfile

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/testenv"
)

func objectAt(ordinal uint64) []byte { return bytes.Repeat(fmt.Append(nil, ordinal, " "), 200) }

// samplePack holds the objects with odd ordinals from 11 to 199.
func samplePack(t testing.TB) (pack Pack, file []byte) {
	w := NewWriter(object.Node, func(p Pack, data []byte) error {
		pack, file = p, data
		return nil
	})
	defer w.Abandon()
	for ordinal := uint64(11); ordinal < 200; ordinal += 2 {
		testenv.Check(t, w.Add(ordinal, objectAt(ordinal)))
	}
	testenv.Check(t, w.Flush())
	return pack, file
}

func sampleCatalog() *Catalog {
	root := tree.Root{Top: object.Ref{Address: object.AddressOf(object.Node, 1), Size: 9}}
	return &Catalog{Layout: FileOf([]byte("layout")), Versions: []Version{
		{Name: "1", Root: root},
		{Name: "2", Description: "text", Published: 1e9, Root: root, Added: 5, Patch: FileOf([]byte("patch")), From: Origin{1}},
	}}
}

func TestAnAddressLeadsToItsFrame(t *testing.T) {
	pack, file := samplePack(t)
	layout, err := DecodeLayout((&Layout{object.Node: {Issued: 199, Packs: []Pack{pack}}}).Encode())
	testenv.Check(t, err)
	for ordinal := uint64(1); ordinal < 210; ordinal += 2 {
		found, ok := layout.Find(object.AddressOf(object.Node, ordinal))
		if ok != (ordinal >= 11 && ordinal < 200) {
			t.Fatalf("finding %d gave %t", ordinal, ok)
		} else if !ok {
			continue
		}
		table, err := found.DecodeTable(file[:found.Table.Size])
		testenv.Check(t, err)
		var frame object.Frame
		slot := table[table.Index(ordinal)]
		testenv.Check(t, frame.Decompress(file[slot.Offset:][:slot.Size]))
		if len(table) < 2 || !bytes.Equal(frame.Object(int(ordinal-slot.First)/2), objectAt(ordinal)) {
			t.Fatalf("object %d is not in its frame, of %d", ordinal, len(table))
		}
	}
}

func TestPacksKeepTheOrderOfRandomAndOtherFrames(t *testing.T) {
	// The first packs have few frames, and a later one a table that exceeds headRoom.
	const mixed, all = 600, 3000
	objectOf := func(ordinal uint64) []byte {
		data := bytes.Repeat(fmt.Append(nil, ordinal, " "), 25_000)[:50_000]
		if ordinal < mixed && ordinal%7 > 0 {
			_, _ = rand.NewChaCha8([32]byte(data)).Read(data)
		}
		return data
	}
	next, packs, longest := uint64(1), 0, int64(0)
	w := NewWriter(object.Leaf, func(pack Pack, file []byte) error {
		defer Recycle(file)
		table, err := pack.DecodeTable(file[:pack.Table.Size])
		testenv.Check(t, err)
		sum := object.Sum(file[pack.Table.Size:])
		if pack.First != next || pack.Size != int64(len(file)) || !bytes.HasSuffix(file[:pack.Table.Size], sum[:]) {
			t.Fatalf("the pack from %d on is %+v, in %d bytes", next, pack, len(file))
		}
		for _, slot := range table {
			var frame object.Frame
			testenv.Check(t, frame.Decompress(file[slot.Offset:][:slot.Size]))
			if slot.First != next || !bytes.Equal(frame.Object(0), objectOf(next)) {
				t.Fatalf("object %d is not in its place", next)
			}
			next++
		}
		packs, longest = packs+1, max(longest, pack.Table.Size)
		return nil
	})
	defer w.Abandon()
	for ordinal := uint64(1); ordinal <= all; ordinal++ {
		testenv.Check(t, w.Add(ordinal, objectOf(ordinal)))
	}
	if testenv.Check(t, w.Flush()); next != all+1 || packs < 3 || longest <= headRoom {
		t.Errorf("%d packs hold %d objects, with tables of up to %d bytes", packs, next-1, longest)
	}
}

func TestCatalogsReadBackAndLaterOnesAskForAnUpgrade(t *testing.T) {
	file := sampleCatalog().Encode()
	if got, err := DecodeCatalog(file); err != nil || !reflect.DeepEqual(got, sampleCatalog()) {
		t.Errorf("got %+v, %v", got, err)
	}
	for length := range file {
		if _, err := DecodeCatalog(file[:length]); err == nil {
			t.Errorf("the first %d bytes pass for a catalog", length)
		}
	}
	if _, err := DecodeCatalog(bytes.Replace(file, []byte(" 1\n"), []byte(" 2\n"), 1)); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a later version gives %v", err)
	}
}

func FuzzFiles(f *testing.F) {
	pack, file := samplePack(f)
	table, _ := pack.DecodeTable(file[:pack.Table.Size])
	f.Add(sampleCatalog().Encode())
	f.Add((&Layout{{Issued: 199, Packs: []Pack{pack}}}).Encode())
	f.Add(file[:pack.Table.Size])
	f.Add(file[table[0].Offset:table[1].Offset])
	f.Fuzz(func(t *testing.T, data []byte) {
		if catalog, err := DecodeCatalog(data); err == nil {
			if again, err := DecodeCatalog(catalog.Encode()); err != nil || !reflect.DeepEqual(again, catalog) {
				t.Errorf("%+v reads back as %+v, %v", catalog, again, err)
			}
		}
		if layout, err := DecodeLayout(data); err == nil {
			layout.Find(object.AddressOf(object.Leaf, 100))
		}
		pack := Pack{Table: FileOf(data), First: pack.First, Size: pack.Size}
		if table, err := pack.DecodeTable(data); err == nil {
			if slot := table[table.Index(100)]; slot.Offset+slot.Size > pack.Size {
				t.Errorf("%+v lies outside its pack", slot)
			}
		}
		if frame := new(object.Frame); frame.Decompress(data) == nil {
			frame.Hashes()
		}
	})
}
