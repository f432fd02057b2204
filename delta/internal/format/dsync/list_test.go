package dsync

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/search/rolling"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

func vectorLists(t testing.TB) []string {
	lists, err := filepath.Glob(testenv.Vectors(t, "dsync") + "/*/*.list")
	if err != nil || len(lists) < 35 {
		t.Fatalf("found %d lists (%v)", len(lists), err)
	}
	return lists
}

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

func TestWriterReproducesEveryVector(t *testing.T) {
	for _, path := range vectorLists(t) {
		list := testenv.ReadFile(t, path)
		if again, err := rewrite(mustRead(t, list)); err != nil || !bytes.Equal(again, list) {
			t.Errorf("%s: written differently (%v)", path, err)
		}
	}
}

func TestDumpEqualsTheReferenceTools(t *testing.T) {
	compared := 0
	for _, path := range vectorLists(t) {
		want, err := os.ReadFile(strings.TrimSuffix(path, "list") + "dump")
		if err != nil {
			continue
		}
		var out strings.Builder
		testenv.Check(t, dump(&out, mustRead(t, testenv.ReadFile(t, path))))
		// The reference prints nothing for aggregates.
		lines := slices.DeleteFunc(strings.SplitAfter(out.String(), "\n"), func(line string) bool { return strings.HasPrefix(line, "AF ") })
		if got := strings.Join(lines, ""); got != string(want) {
			t.Errorf("%s: got\n%s", path, got)
		}
		compared++
	}
	if compared < 31 {
		t.Errorf("compared only %d dumps", compared)
	}
}

// decoded is a line of the independent decoder's output.
type decoded struct {
	Offset, Tag, Type                 int
	Mtime, Size                       int64
	User, Group, Serial, Dev, ID      uint64
	RealID                            uint64 `json:"real_id"`
	BlockSize                         int    `json:"block_size"`
	Mode, Name, Pattern, File, Target string
	MD5                               string
	Sums                              []string
}

func TestRecordsEqualTheIndependentDecoders(t *testing.T) {
	for _, path := range vectorLists(t) {
		text, err := os.ReadFile(strings.TrimSuffix(path, "list") + "jsonl")
		if err != nil {
			continue
		}
		lines := json.NewDecoder(bytes.NewReader(text))
		testenv.Check(t, lines.Decode(&decoded{}))
		r := mustRead(t, testenv.ReadFile(t, path))
		offset := r.at
		testenv.Check(t, r.each(func(rec *record) error {
			var d decoded
			testenv.Check(t, lines.Decode(&d))
			want := record{
				tag: tag(d.Tag), name: d.Name + d.Pattern + d.File, mtime: d.Mtime, user: d.User, group: d.Group, size: d.Size,
				serial: d.Serial, target: d.Target, device: d.Dev, exclude: d.Type == 2, id: d.ID, realID: d.RealID, blocks: rec.blocks,
			}
			_, _ = fmt.Sscanf(d.Mode, "%o", &want.mode)
			_, _ = hex.Decode(want.md5[:], []byte(d.MD5))
			b := rec.blocks
			if *rec != want || offset != d.Offset || b != nil && (b.BlockSize != d.BlockSize || hex.EncodeToString(b.Sums) != strings.Join(d.Sums, "")) {
				t.Errorf("%s at %d: got %+v, want %+v", path, offset, *rec, d)
			}
			offset = r.at
			return nil
		}))
	}
}

func TestEveryOrderAndFlagListsTheSameTree(t *testing.T) {
	describe := func(path string) (lines []string) {
		entries, err := entriesOf(testenv.ReadFile(t, path))
		testenv.Check(t, err)
		for _, name := range slices.Sorted(maps.Keys(entries)) {
			e := entries[name]
			lines = append(lines, fmt.Sprint(name, e.Mode.Type(), e.Size, e.Mtime, e.Target))
		}
		return lines
	}
	want := describe(testenv.Vectors(t, "dsync", "flags", "tree.list"))
	for _, path := range vectorLists(t) {
		if got := describe(path); (strings.Contains(path, "/flags/") || strings.Contains(path, "prefer")) && !slices.Equal(got, want) {
			t.Errorf("%s: got %q", path, got)
		}
	}
}

func TestOwnersLinksDevicesAndBothChecksumOrders(t *testing.T) {
	for list, owner := range map[string][2]uint32{"all-records": {1234, 4321}, "no-realid": {nobody, nobody}, "no-maps": {1, 1}, "bare": {0, 0}} {
		e, err := entriesOf(testenv.ReadFile(t, testenv.Vectors(t, "dsync", "library", list+".list")))
		testenv.Check(t, err)
		if local := lookUpGroup("staff"); local != "" && strings.Contains(list, "re") && list != "bare" {
			_, _ = fmt.Sscan(local, &owner[1])
		}
		image := e["image.bin"]
		for what, ok := range map[string]bool{
			"owner":           e["first"].UID == owner[0] && e["first"].GID == owner[1] && image.UID == 0,
			"hard link":       e["first"].Link != 0 && e["first"].Link == e["pool/second"].Link && image.Link == 0,
			"device":          e["null"].Mode == snapshot.TypeChar|0o666 && e["null"].Rdev == 259 && e["pipe"].Mode.Type() == snapshot.TypeFIFO,
			"checksums first": image.Blocks != nil && image.Blocks.BlockSize == 1024 && slices.Equal(image.Alike, []string{"pool/part1", "pool/part2"}),
			"checksums last":  e["pool/part2"].Blocks != nil && e["pool/part2"].Blocks.BlockSize == 700 && e["pool/part1"].Blocks == nil,
		} {
			if !ok {
				t.Errorf("%s: wrong %s", list, what)
			}
		}
	}
}

func listOf(records ...record) []byte {
	w := newWriter(newHeader(0, false))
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
		"big-endian":             {0, 0x09, 0x7e, 0x78, 0xab},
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
		"checksums cover 2":      listOf(root, file, sums(2, 2)),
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
	for _, path := range vectorLists(f) {
		if !strings.Contains(path, "/flags/") {
			f.Add(testenv.ReadFile(f, path))
		}
	}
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
