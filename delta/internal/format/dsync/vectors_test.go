package dsync

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

// These tests compare with files that the reference tool has written.

func vectorLists(t testing.TB) []string {
	lists, err := filepath.Glob(testenv.Vectors(t, "dsync") + "/*/*.list")
	if err != nil || len(lists) < 35 {
		t.Fatalf("found %d lists (%v)", len(lists), err)
	}
	return lists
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

func TestVectorsOfEveryOrderAndFlagListTheSameTree(t *testing.T) {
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

func TestVectorsOfTheReferenceLibrary(t *testing.T) {
	for list, owner := range map[string][2]uint32{"all-records": {1234, 4321}, "no-realid": {nobody, nobody}, "no-maps": {1, 1}, "bare": {0, 0}} {
		e, err := entriesOf(testenv.ReadFile(t, testenv.Vectors(t, "dsync", "library", list+".list")))
		testenv.Check(t, err)
		if local := ownerID(tagGroupMap, "staff"); local != "" && strings.Contains(list, "re") && list != "bare" {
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

func unpack(t *testing.T, archive string) string {
	return testenv.Unpack(t, testenv.Vectors(t, "dsync", archive))
}

func TestPublishedListsEqualTheReferenceTools(t *testing.T) {
	needRoot(t)
	tree := unpack(t, "tree.tar.gz")
	for vector, rules := range map[string]filter{
		"flags/tree-md5-perm-rsync.list": nil,
		"options/exclude.list":           {{Pattern: "hello.txt"}, {Pattern: "*.txt", Exclude: true}, {Pattern: "*.o", Exclude: true}, {Pattern: "blocks/", Exclude: true}},
	} {
		want, err := entriesOf(testenv.ReadFile(t, testenv.Vectors(t, "dsync", vector)))
		testenv.Check(t, err)
		got, err := publishTree(t, tree, t.TempDir(), "1", Options{StoreRules: new(len(rules) > 0)}, rules...)
		testenv.Check(t, err)
		// The reference's devices have no type, and are not read.
		maps.DeleteFunc(got, func(_ string, e treeimage.Entry) bool {
			return slices.Contains([]snapshot.Mode{snapshot.TypeBlock, snapshot.TypeChar, snapshot.TypeFIFO}, e.Mode.Type())
		})
		if !slices.Equal(slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want))) {
			t.Fatalf("%s: listed %q", vector, slices.Sorted(maps.Keys(got)))
		}
		for path, e := range got {
			if rules == nil && path != "" && !reflect.DeepEqual(e, want[path]) {
				t.Errorf("%s: got %+v, want %+v", path, e, want[path])
			}
		}
	}
}

func TestCheckFindsWhatTheReferenceToolDoes(t *testing.T) {
	v1, v2 := unpack(t, "mirror/v1.tar.gz"), unpack(t, "mirror/v2.tar.gz")
	if got, err := differences(t, v2, v2); err != nil {
		t.Errorf("against its own tree: %q, %v", got, err)
	}
	want := slices.Sorted(strings.Lines(string(testenv.ReadFile(t, testenv.Vectors(t, "dsync", "mirror", "v1-against-v2.verify")))))
	if got, err := differences(t, v2, v1); err == nil || !slices.Equal(got, want) {
		t.Errorf("got %q, want %q (%v)", got, want, err)
	}
}

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to unpack devices and owners")
	}
}
