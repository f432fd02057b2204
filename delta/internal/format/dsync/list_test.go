package dsync

import (
	"bytes"
	"io"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/dsynclist"
	"github.com/deltafs/deltafs/snapshot"
)

func mustRead(t testing.TB, list []byte) *reader {
	r, err := newReader(list)
	testenv.Check(t, err)
	return r
}

func entriesOf(list []byte) (map[string]treeimage.Entry, error) {
	r, err := newReader(list)
	if err != nil {
		return nil, err
	}
	entries := map[string]treeimage.Entry{}
	_, err = listEntries(r, func(e treeimage.Entry) error {
		entries[e.Path] = e
		return nil
	})
	return entries, err
}

func rewrite(r *reader) ([]byte, error) {
	w := newWriter(r.header)
	err := r.each(w.write)
	return w.data, err
}

func TestEveryStyleListsItsTree(t *testing.T) {
	tree := dsynclist.EveryKind(t)
	for name, style := range map[string]dsynclist.Style{
		"bare":               {},
		"full":               {MD5: true, Modes: true, BlockSize: 4096, Epoch: 1_700_000_000},
		"depth first":        {DepthFirst: true, Owners: true, BlockSize: 700},
		"as specified":       {AsSpecified: true, MD5: true, Modes: true, Owners: true, BlockSize: 1024, Epoch: 1_500_000_000},
		"as specified, bare": {AsSpecified: true},
	} {
		list := style.List(t, tree)
		e, err := entriesOf(list)
		testenv.Check(t, err)
		image, link, null := e["image.bin"], e["part1"], e["null"]
		for what, ok := range map[string]bool{
			"files":     image.Size == 7348 && image.Mtime == 1_600_000_000 && e["pool/part2"].Size == 5000 && e["empty"].Mode == snapshot.TypeRegular|0o644,
			"directory": e["hollow"].Mode.Type() == snapshot.TypeDir && (e["hollow"].Mode.Perm() == 0o700) == style.Modes,
			"link":      link.Target == "pool/part1" && (link.UID == 1234 && link.GID == 4321) == style.Owners,
			"owner":     (e["first"].UID == 1234) == style.Owners && image.UID == 0,
			"hash":      (image.Hash.Algorithm() == treeimage.MD5) == style.MD5,
			"hard link": (e["first"].Link != 0) == style.AsSpecified && e["first"].Link == e["pool/second"].Link,
			"device":    (null.Mode == snapshot.TypeChar|0o600 && null.Rdev == 259) == style.AsSpecified,
			"checksums": style.BlockSize == 0 || image.Blocks.BlockSize == style.BlockSize && image.Blocks.Length == image.Size,
		} {
			if !ok {
				t.Errorf("%s: wrong %s", name, what)
			}
		}
		again, err := rewrite(mustRead(t, list))
		testenv.Check(t, err)
		if reread, err := entriesOf(again); err != nil || !reflect.DeepEqual(reread, e) {
			t.Errorf("%s: written differently (%v)", name, err)
		}
	}
}

// linkList is a list of one link, with bit 0 set on links.
func linkList(minor byte, owner string) []byte {
	return []byte("\x00\xab\x78\x7e\x09\x00\x00" + string(minor) + "\x00\x01\x06" + string(make([]byte, 20)) + "\x01\x00\x00\x00" +
		"\x02\x00\x00\x00\x00\x00" + "\x05\x00\x00\x00\x00" + owner + "\x01l\x00\x06target" + "\x0c\x79\x7e\xa8\x0b")
}

func TestBitZeroOfLinksIsReadAsTheRecordsDemand(t *testing.T) {
	for minor := range byte(2) {
		for owner, uid := range map[string]uint32{"": 0, "\x07\x08": 7} {
			if e, err := entriesOf(linkList(minor, owner)); err != nil || e["l"].Target != "target" || e["l"].UID != uid {
				t.Errorf("version 0.%d with the owner %q: %+v, %v", minor, owner, e["l"], err)
			}
		}
	}
}

func TestLinkTargetsShareTheirStartAndTheirName(t *testing.T) {
	list := listOf(record{tag: tagDirStart}, record{tag: tagSymlink, name: "a", target: "../docs/x"}, record{tag: tagSymlink, name: "readme", target: "../docs/readme"})
	e, err := entriesOf(list)
	if !bytes.Contains(list, []byte("\x06readme\x88\x00")) || e["readme"].Target != "../docs/readme" {
		t.Errorf("%q reads as %+v, %v", list, e["readme"], err)
	}
}

func TestOwnersAreFoundByNameThenByNumber(t *testing.T) {
	for realIDs, stranger := range map[flags]uint32{hasRealID: 1234, 0: nobody} {
		h := newHeader(0, true, false)
		h.flags[tagUserMap] = realIDs
		w := newWriter(h)
		for _, rec := range []record{
			{tag: tagUserMap, id: 1, realID: 99, name: "root"}, {tag: tagUserMap, id: 2, realID: 1234, name: "no such name"}, {tag: tagDirStart},
			{tag: tagFile, name: "known", user: 1}, {tag: tagFile, name: "stranger", user: 2}, {tag: tagFile, name: "unmapped", user: 3}, {tag: tagTrailer},
		} {
			testenv.Check(t, w.write(&rec))
		}
		if e, err := entriesOf(w.data); err != nil || e["known"].UID != 0 || e["stranger"].UID != stranger || e["unmapped"].UID != 3 {
			t.Errorf("real ids %d: %+v, %v", realIDs, e, err)
		}
	}
}

func TestChecksumsOfAnotherLengthAreDroppedWhereAHashRemains(t *testing.T) {
	blocks := &rolling.Table{BlockSize: 1, Length: 2, Sums: make([]byte, 2*rolling.SumSize)}
	list := listOf(record{tag: tagDirStart}, record{tag: tagFile, name: "f", size: 3}, record{tag: tagChecksums, blocks: blocks})
	if e, err := entriesOf(list); err != nil || e["f"].Size != 3 || e["f"].Blocks != nil {
		t.Errorf("got %+v, %v", e["f"], err)
	}
	withoutHash := dsynclist.Style{BlockSize: 8192}.List(t, dsynclist.Mirror(t, 1))
	if _, err := entriesOf(bytes.Replace(withoutHash, []byte("same-stat\x03"), []byte("same-stat\x05"), 1)); err == nil || !strings.Contains(err.Error(), "checksums cover 3") {
		t.Errorf("got %v", err)
	}
}

func TestDumpPrintsEachRecord(t *testing.T) {
	var out strings.Builder
	testenv.Check(t, dump(&out, mustRead(t, dsynclist.Full.List(t, dsynclist.Mirror(t, 1)))))
	testenv.Check(t, dump(&out, mustRead(t, listOf(record{tag: tagHardLink, name: "h", serial: 7, size: 20_000}, record{tag: tagAggregate, name: "part"}))))
	for _, line := range []string{
		"Ser=7 Sz=20000 N='h'", "AF N='part'",
		"H Sig=97e78ab Maj=0 Min=1 Epoch=1700000000 Count=15", "DS Mod=1600000000 N='old/'", "L Mod=1600000000 N='link' T='README'",
		"F Mod=1600000000 Perm=644 MD5=1cb251ec0d568de6a929b520c4aed8d1 Sz=4 N='README'", "RC BlockSize=8192 FileSize=100000", "T Sig=ba87e79",
	} {
		if !strings.Contains(out.String(), line+"\n") {
			t.Errorf("%q is missing from\n%s", line, &out)
		}
	}
}

func listOf(records ...record) []byte {
	w := newWriter(newHeader(0, false, false))
	for _, rec := range append(records, record{tag: tagTrailer}) {
		_ = w.write(&rec)
	}
	return w.data
}

func TestBadListsAreRefusedByName(t *testing.T) {
	root, file := record{tag: tagDirStart}, record{tag: tagFile, name: "f", size: 1}
	good := listOf(root, file)
	edited := func(at int, b byte) []byte {
		list := slices.Clone(good)
		list[(at+len(list))%len(list)] = b
		return list
	}
	sums := func(length int64, blocks int) record {
		return record{tag: tagChecksums, blocks: &rolling.Table{BlockSize: 1, Length: length, Sums: make([]byte, blocks*rolling.SumSize)}}
	}
	for want, list := range map[string][]byte{
		"not a dsync list":       []byte("<html>"),
		"major version 1":        edited(5, 1),
		"unknown flag 0x8":       edited(11+4*int(tagFile), 8),
		"no trailer":             good[:len(good)-5],
		"trailer is wrong":       edited(-1, 0),
		"unknown tag 16":         listOf(root, record{tag: 16}),
		"a second header":        listOf(root, record{tag: tagHeader}),
		`"../up" escapes`:        listOf(record{tag: tagDirStart, name: "../up/"}),
		`"/" is absolute`:        listOf(record{tag: tagDirMarker, name: "/"}),
		`".." escapes`:           listOf(root, record{tag: tagDirEntry, name: ".."}),
		`"" has an empty`:        listOf(root, record{tag: tagDirEntry}),
		`"a/b" holds a slash`:    listOf(root, record{tag: tagFile, name: "a/b"}),
		`"f" is listed outside`:  listOf(root, record{tag: tagDirEnd}, file),
		"belong to no file":      listOf(root, sums(1, 1)),
		"cut short":              listOf(root, file, sums(1<<60, 0)),
		"above the limit of 819": listOf(root, record{tag: tagFile, name: strings.Repeat("x", maxString+1)}),
	} {
		if _, err := entriesOf(list); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	for cut := range good {
		if _, err := entriesOf(good[:cut]); err == nil {
			t.Errorf("accepted the first %d bytes", cut)
		}
	}
}

func TestDumpKeepsControlCharactersOffTheTerminal(t *testing.T) {
	var out strings.Builder
	testenv.Check(t, dump(&out, mustRead(t, listOf(record{tag: tagSymlink, name: "\x1b[2J", target: "\r"}))))
	if strings.ContainsAny(out.String(), "\x1b\r") {
		t.Errorf("got %q", out.String())
	}
}

func FuzzList(f *testing.F) {
	tree := f.TempDir()
	testenv.WriteFile(f, filepath.Join(tree, "dir/file"), []byte("some text"))
	f.Add(dsynclist.Full.List(f, tree))
	f.Add(dsynclist.Style{AsSpecified: true, DepthFirst: true, Owners: true, BlockSize: 4}.List(f, tree))
	f.Add(linkList(0, "\x01\x01"))
	f.Fuzz(func(t *testing.T, list []byte) {
		entries, err := entriesOf(list)
		if err != nil {
			return
		}
		for path := range entries {
			if path != "" && !filepath.IsLocal(path) {
				t.Errorf("%q escapes", path)
			}
		}
		testenv.Check(t, dump(io.Discard, mustRead(t, list)))
		again, err := rewrite(mustRead(t, list))
		testenv.Check(t, err)
		if reread, err := entriesOf(again); err != nil || len(reread) != len(entries) {
			t.Errorf("%d entries became %d (%v)", len(entries), len(reread), err)
		}
	})
}
