package dsync

import (
	"bytes"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

func publishTree(t *testing.T, source, mirror, version string, options Options) (map[string]treeimage.Entry, error) {
	request := publish.Request{Source: source, Mirror: publish.NewDirectory(mirror), Name: "repo", Version: version, Keep: 2, Log: slog.New(slog.DiscardHandler)}
	_, err := publish.Run(t.Context(), request, []publish.Publisher{Format{List: options}}, "")
	if err != nil {
		return nil, err
	}
	return entriesOf(testenv.ReadFile(t, filepath.Join(mirror, listName)))
}

func unpack(t *testing.T, archive string) string {
	return testenv.Unpack(t, testenv.Vectors(t, "dsync", archive))
}

func differences(t *testing.T, list, dir string) ([]string, error) {
	var out strings.Builder
	err := Format{Against: dir}.Inspect(t.Context(), &out, list)
	return slices.Sorted(strings.Lines(out.String())), err
}

func TestPublishedListsEqualTheReferenceTools(t *testing.T) {
	needRoot(t)
	tree := unpack(t, "tree.tar.gz")
	for vector, rules := range map[string][]Rule{
		"flags/tree-md5-perm-rsync.list": nil,
		"options/exclude.list":           {{Pattern: "hello.txt"}, {Pattern: "*.txt", Exclude: true}, {Pattern: "*.o", Exclude: true}, {Pattern: "blocks/", Exclude: true}},
	} {
		want, err := entriesOf(testenv.ReadFile(t, testenv.Vectors(t, "dsync", vector)))
		testenv.Check(t, err)
		got, err := publishTree(t, tree, t.TempDir(), "1", Options{Rules: rules})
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

func TestCheckWithoutMD5UsesBlockChecksumsAndStoredRules(t *testing.T) {
	needRoot(t)
	tree, list := unpack(t, "library/tree.tar.gz"), testenv.Vectors(t, "dsync", "library", "bare.list")
	image := filepath.Join(tree, "image.bin")
	if got, err := differences(t, list, tree); err != nil {
		t.Errorf("against its own tree: %q, %v", got, err)
	}
	testenv.WriteFile(t, image, bytes.ToUpper(testenv.ReadFile(t, image))[:7348])
	testenv.WriteFile(t, filepath.Join(tree, "excluded.tmp"), nil)
	testenv.WriteFile(t, filepath.Join(tree, "keep.tmp"), nil)
	if got, _ := differences(t, list, tree); !slices.Equal(got, []string{"C image.bin\n", "D keep.tmp\n"}) {
		t.Errorf("got %q", got)
	}
}

func TestMirrorFollowsTheTreeAndKeepsForeignFiles(t *testing.T) {
	v1, v2, mirror := unpack(t, "mirror/v1.tar.gz"), unpack(t, "mirror/v2.tar.gz"), t.TempDir()
	testenv.WriteFile(t, filepath.Join(mirror, "robots.txt"), nil)
	for i, tree := range []string{v1, v2, v1} {
		_, err := publishTree(t, tree, mirror, string(rune('1'+i)), Options{})
		testenv.Check(t, err)
		if got, _ := differences(t, tree, mirror); !slices.Equal(got, []string{"D robots.txt\n"}) {
			t.Errorf("version %d: %q", i+1, got)
		}
	}
	if _, err := publishTree(t, v1, mirror, "3", Options{}); err != nil {
		t.Errorf("the same version again: %v", err)
	}
	if _, err := publishTree(t, v2, mirror, "3", Options{}); err == nil || !strings.Contains(err.Error(), "already published") {
		t.Errorf("other content under the same version: %v", err)
	}
}

func TestDirectoryReplacedByLinkRemovesNothingThroughIt(t *testing.T) {
	tree, mirror := t.TempDir(), t.TempDir()
	testenv.WriteFile(t, filepath.Join(tree, "old/f"), []byte("x"))
	_, err := publishTree(t, tree, mirror, "1", Options{})
	testenv.Check(t, err)
	old, moved := filepath.Join(tree, "old"), filepath.Join(tree, "new")
	for i, steps := range []func() []error{
		func() []error { return []error{os.Rename(old, moved), os.Symlink("new", old)} },
		func() []error { return []error{os.Remove(old), os.CopyFS(old, os.DirFS(moved))} },
	} {
		for _, err := range steps() {
			testenv.Check(t, err)
		}
		_, err = publishTree(t, tree, mirror, string(rune('2'+i)), Options{})
		testenv.Check(t, err)
		if got, err := differences(t, mirror, mirror); err != nil {
			t.Errorf("step %d: %q", i, got)
		}
	}
}

func TestPublishingInPlaceWithEveryKindOfRecord(t *testing.T) {
	needRoot(t)
	tree := unpack(t, "library/tree.tar.gz")
	testenv.WriteFile(t, filepath.Join(tree, "cd.iso"), make([]byte, 3*blockSize))
	options := Options{
		Owners: true, HardLinks: true, StoreRules: true, Rules: []Rule{{Pattern: "*.tmp", Exclude: true}},
		Aggregates: []Aggregate{{File: "cd.iso", Pattern: "pool/part*"}},
	}
	for range 2 {
		e, err := publishTree(t, tree, tree, "1", options)
		testenv.Check(t, err)
		if first := e["first"]; first.UID != 1234 || first.Link == 0 || first.Link != e["pool/second"].Link ||
			e["null"].Rdev != 259 || len(e["cd.iso"].Alike) != 2 || slices.ContainsFunc(slices.Collect(maps.Keys(e)), reserved) {
			t.Errorf("got %+v", e)
		}
	}
	testenv.WriteFile(t, filepath.Join(tree, "later.tmp"), nil)
	if got, err := differences(t, tree, tree); err != nil {
		t.Errorf("got %q", got)
	}
}

func TestPublishRefusalsLeaveTheMirrorEmpty(t *testing.T) {
	tree := t.TempDir()
	testenv.WriteFile(t, filepath.Join(tree, "sub/f"), nil)
	if _, err := publishTree(t, tree, filepath.Join(tree, "sub"), "1", Options{}); err == nil {
		t.Error("published into the source")
	}
	for want, options := range map[string]Options{
		`"[" is not a valid pattern`: {Rules: []Rule{{Pattern: "["}}},
		`no file "cd"`:               {Aggregates: []Aggregate{{File: "cd", Pattern: "*"}}},
	} {
		mirror := t.TempDir()
		_, err := publishTree(t, tree, mirror, "1", options)
		if left, _ := os.ReadDir(mirror); err == nil || !strings.Contains(err.Error(), want) || len(left) > 0 {
			t.Errorf("got %v and %d files, want %s", err, len(left), want)
		}
	}
}

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 {
		testenv.Missing(t, "root, to unpack devices and owners")
	}
}
