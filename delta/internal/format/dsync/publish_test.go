package dsync

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/dsynclist"
)

func publishTree(t *testing.T, source, mirror, version string, options Options, rules ...publish.Rule) (map[string]treeimage.Entry, error) {
	return publishWith(t, source, mirror, version, Format{List: options}, rules...)
}

func publishWith(t *testing.T, source, mirror, version string, format publish.Publisher, rules ...publish.Rule) (map[string]treeimage.Entry, error) {
	request := publish.Request{Source: source, Mirror: publish.NewDirectory(mirror), Name: "repo", Version: version, Log: slog.New(slog.DiscardHandler)}
	// The trees have lists of their own, and private files.
	request.Rules, request.Accept = rules, []publish.Risk{publish.Lossy, publish.Private}
	_, err := publish.Run(t.Context(), request, []publish.Publisher{format}, "")
	if err != nil {
		return nil, err
	}
	return entriesOf(testenv.ReadFile(t, filepath.Join(mirror, listName)))
}

func differences(t *testing.T, list, dir string) ([]string, error) {
	var out strings.Builder
	err := Format{Against: dir}.Inspect(t.Context(), &out, list)
	return slices.Sorted(strings.Lines(out.String())), err
}

func TestPublishedListEqualsTheSpecifiedOne(t *testing.T) {
	tree := dsynclist.Mirror(t, 2)
	want, err := entriesOf(testenv.ReadFile(t, filepath.Join(tree, listName)))
	testenv.Check(t, err)
	got, err := publishTree(t, tree, t.TempDir(), "1", Options{})
	testenv.Check(t, err)
	if got[""] = want[""]; !reflect.DeepEqual(got, want) { // The root's mode is not in every list.
		t.Errorf("got %+v, want %+v", got, want)
	}
	rules := []publish.Rule{{Pattern: "log.bin"}, {Pattern: "*.bin", Exclude: true}, {Pattern: "to-dir/", Exclude: true}}
	got, err = publishTree(t, tree, t.TempDir(), "1", Options{}, rules...)
	for _, path := range []string{"big.bin", "new/moved.bin", "to-dir", "to-dir/inner"} {
		delete(want, path)
	}
	if paths := slices.Sorted(maps.Keys(got)); err != nil || !slices.Equal(paths, slices.Sorted(maps.Keys(want))) {
		t.Errorf("the rules leave %q, %v", paths, err)
	}
}

func TestCheckNamesEachDifference(t *testing.T) {
	v1, v2 := dsynclist.Mirror(t, 1), dsynclist.Mirror(t, 2)
	if got, err := differences(t, v2, v2); err != nil {
		t.Errorf("against its own tree: %q, %v", got, err)
	}
	const want = "C big.bin\nC log.bin\nC same-stat\nD old\nD to-dir\nD to-file\nN link\nN new\nN new/moved.bin\nN to-dir\nN to-dir/inner\nN to-file\nP mode\nT touched\n"
	if got, err := differences(t, v2, v1); err == nil || strings.Join(got, "") != want {
		t.Errorf("got %q, %v", strings.Join(got, ""), err)
	}
}

func TestCheckWithoutMD5UsesBlockChecksumsAndStoredRules(t *testing.T) {
	tree, list := dsynclist.EveryKind(t), filepath.Join(t.TempDir(), listName)
	const headerSize, rules = 11 + 12*4, "\x08\x01\x08keep.tmp" + "\x08\x02\x05*.tmp"
	testenv.WriteFile(t, list, slices.Insert(dsynclist.Style{AsSpecified: true, BlockSize: 1024}.List(t, tree), headerSize, []byte(rules)...))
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
	v1, v2, mirror := dsynclist.Mirror(t, 1), dsynclist.Mirror(t, 2), t.TempDir()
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

// killed stops once the files are in place: with an error before it replaces the list, and
// else before it removes anything.
type killed struct {
	Format
	beforeList error
}

func (k killed) Plan(ctx context.Context, job *publish.Job) (publish.Plan, error) {
	plan, err := k.Format.Plan(ctx, job)
	install := plan.Install
	plan.Install = func() error {
		err := cmp.Or(install(), k.beforeList)
		path := filepath.Join(job.Directory(), ".deltafs-unlisted-")
		ledger, _ := os.ReadFile(path)
		// Put back what a run that goes on removes.
		before := job.Directory() + ".before"
		job.Defer(func() {
			_ = exec.Command("cp", "-an", before+"/.", job.Directory()).Run()
			_ = cmp.Or(os.RemoveAll(before), os.WriteFile(path, ledger, 0o644))
		})
		return cmp.Or(exec.Command("cp", "-a", job.Directory(), before).Run(), err)
	}
	return plan, err
}

func TestNextRunRemovesWhatKilledRunsLeft(t *testing.T) {
	treeOf := func(names ...string) string {
		tree := t.TempDir()
		for _, name := range names {
			testenv.WriteFile(t, filepath.Join(tree, name), nil)
		}
		return tree
	}
	first, second, last := treeOf("dir/old", "gone\nfile", "linked/f"), treeOf("dir/new", "added", "kept/f"), treeOf("dir", "kept/f")
	testenv.Check(t, os.Symlink("kept", filepath.Join(second, "linked")))
	for _, stop := range []error{nil, context.Canceled} {
		for _, inPlace := range []bool{false, true} {
			mirror := treeOf("robots.txt")
			_, err := publishTree(t, first, mirror, "1", Options{})
			testenv.Check(t, err)
			for range 2 {
				if _, err := publishWith(t, second, mirror, "2", killed{beforeList: stop}); !errors.Is(err, stop) {
					t.Fatal(err)
				}
			}
			source, rules, want := last, []publish.Rule(nil), []string{"D robots.txt\n"}
			if inPlace {
				source, rules, want = mirror, []publish.Rule{{Pattern: "dir/old", Exclude: true}}, []string{"D dir/old\n"}
			}
			_, err = publishTree(t, source, mirror, "3", Options{}, rules...)
			testenv.Check(t, err)
			if got, _ := differences(t, mirror, mirror); !slices.Equal(got, want) {
				t.Errorf("stopped by %v, in place %t: %q", stop, inPlace, got)
			}
			if _, err := os.Stat(filepath.Join(mirror, ".deltafs-unlisted-")); err == nil {
				t.Error("the ledger stays")
			}
		}
	}
}

func TestPublishingInPlaceWithEveryKindOfRecord(t *testing.T) {
	tree := dsynclist.EveryKind(t)
	testenv.WriteFile(t, filepath.Join(tree, "cd.iso"), make([]byte, 3*blockSize))
	options := Options{
		Owners: new(true), HardLinks: new(true), StoreRules: new(true),
		Aggregates: []Aggregate{{File: "cd.iso", Pattern: "pool/part*"}},
	}
	for range 2 {
		e, err := publishTree(t, tree, tree, "1", options, publish.Rule{Pattern: "*.tmp", Exclude: true})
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
	for want, pattern := range map[string]string{`"[" is not a valid pattern`: "[", `no file "cd"`: "*"} {
		mirror := t.TempDir()
		_, err := publishTree(t, tree, mirror, "1", Options{Aggregates: []Aggregate{{File: "cd", Pattern: "*"}}}, publish.Rule{Pattern: pattern})
		if left, _ := os.ReadDir(mirror); err == nil || !strings.Contains(err.Error(), want) || len(left) > 0 {
			t.Errorf("got %v and %d files, want %s", err, len(left), want)
		}
	}
}
