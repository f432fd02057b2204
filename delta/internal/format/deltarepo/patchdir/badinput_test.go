package patchdir

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
	"github.com/deltafs/deltafs/internal/testenv"
)

const firstDelta = "r3/deltarepos/r1-r2"

func outputAt(root string) repodata.Output {
	access, _ := durable.AccessOf(".")
	return repodata.Output{Root: root, Access: access}
}

// rewrite copies a repository or delta, passing one file's content through edit.
func rewrite(t testing.TB, dir string, kind repodata.Type, edit func([]byte) []byte) string {
	t.Helper()
	repo, out := openRepo(t, dir), t.TempDir()
	labels := *repo.Repomd
	labels.Records = nil
	builder, err := repodata.NewBuilder(outputAt(out), labels)
	testenv.Check(t, err)
	defer builder.Discard()
	for _, record := range repo.Records {
		file, _ := repo.File(record.Type)
		if record.Type != kind {
			testenv.Check(t, builder.Copy(file, file.PlainName()))
			continue
		}
		content, err := file.ReadAll(1 << 20)
		testenv.Check(t, err)
		testenv.Check(t, builder.Add(record, strings.TrimSuffix(file.PlainName(), filepath.Ext(file.PlainName())), filecodec.Zstd, func(w io.Writer) error {
			_, err := w.Write(edit(content))
			return err
		}))
	}
	testenv.Check(t, builder.Commit())
	return out
}

func replacing(old, new string) func([]byte) []byte {
	return func(data []byte) []byte { return bytes.Replace(data, []byte(old), []byte(new), 1) }
}

func TestBadDeltasAreRefusedAndChangeNothing(t *testing.T) {
	for name, c := range map[string]struct {
		kind repodata.Type
		edit func([]byte) []byte
		want string
	}{
		"truncated":      {"other", func(data []byte) []byte { return data[:len(data)/2] }, "other.xml.zst: malformed XML"},
		"crossed tags":   {"primary", replacing("</name>", "</arch>"), "primary.xml.zst: malformed XML"},
		"entities":       {"filelists", replacing("<filelists", `<!DOCTYPE a [<!ENTITY b "c">]><filelists`), "declarations are not allowed"},
		"missing entry":  {"filelists", replacing(`pkgid="`, `pkgid="0`), "no entry describes"},
		"other result":   {"primary", replacing("Packages/", "Elsewhere/"), "its result has content hash"},
		"newer plugin":   {"deltametadata", replacing(`version="1"`, `version="2"`), "version 2 of plugin"},
		"escaping name":  {"deltametadata", replacing(`unchanged="1"`, `unchanged="1" new_name="../../x"`), "not inside the repository"},
		"unclosed notes": {"deltametadata", replacing("</usedplugins>", ""), "deltametadata.xml.zst: malformed XML"},
		"bomb":           {"deltametadata", func([]byte) []byte { return make([]byte, 40<<20) }, "expands past its limit"},
	} {
		t.Run(name, func(t *testing.T) {
			out := t.TempDir()
			testenv.WriteFile(t, filepath.Join(out, repodata.RepomdPath), []byte("kept"))
			err := tryApply(demo(t, "r1"), out, rewrite(t, demo(t, firstDelta), c.kind, c.edit))
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("the error is %v, want %q", err, c.want)
			}
			if left, _ := os.ReadDir(out); len(left) != 1 || string(testenv.ReadFile(t, filepath.Join(out, repodata.RepomdPath))) != "kept" {
				t.Errorf("the output holds %v", left)
			}
		})
	}
}

func TestDeltaForAnotherBase(t *testing.T) {
	if err := tryApply(demo(t, "r2"), t.TempDir(), demo(t, firstDelta)); !errors.Is(err, errOtherBase) {
		t.Error(err)
	}
	if _, err := OpenDir(demo(t, "r2")); !errors.Is(err, errNotDelta) {
		t.Error(err)
	}
}

func TestAlteredFileInADelta(t *testing.T) {
	dir := rewrite(t, demo(t, firstDelta), "", nil)
	record, _ := openRepo(t, dir).Record(repodata.Other)
	testenv.WriteFile(t, filepath.Join(dir, record.Location.Href), []byte("<otherdata/>"))
	err := tryApply(demo(t, "r1"), t.TempDir(), dir)
	if !errors.Is(err, format.ErrMismatch) || !strings.Contains(err.Error(), record.Location.Href) {
		t.Error(err)
	}
}

func TestOldRepositoryInAnotherOrder(t *testing.T) {
	reverse := func(data []byte) []byte {
		start, end := bytes.Index(data, []byte("<package ")), bytes.LastIndex(data, []byte("</"))
		elements := bytes.SplitAfter(data[start:end], []byte("</package>\n"))
		slices.Reverse(elements)
		return slices.Concat(data[:start], slices.Concat(elements...), data[end:])
	}
	old := rewrite(t, rewrite(t, demo(t, "r1"), repodata.Primary, reverse), repodata.Other, reverse)
	requireSameFiles(t, apply(t, old, demo(t, firstDelta)), openRepo(t, demo(t, "r2")), notDatabase)
}

func TestChangedChangelogOfAKeptPackage(t *testing.T) {
	old, new := demo(t, "r1"), rewrite(t, demo(t, "r2"), repodata.Other, replacing("</changelog>", "!</changelog>"))
	for _, dialect := range []Dialect{Deltametadata, Removed} {
		requireSameFiles(t, apply(t, old, makeDelta(t, old, new, Options{Dialect: dialect})), openRepo(t, new), notDatabase)
	}
}

func TestWaitingPackagesAreBoundedByTheResult(t *testing.T) {
	old, err := NewPlan(openRepo(t, demo(t, "r1")))
	testenv.Check(t, err)
	padded := replacing("</package>", strings.Repeat(" ", 100_000)+"</package>")
	delta, err := OpenDir(rewrite(t, demo(t, firstDelta), repodata.Other, padded))
	testenv.Check(t, err)
	plan, err := old.Apply(delta)
	testenv.Check(t, err)
	part, _ := plan.Part(repodata.Other)
	if err := part.WriteContent(io.Discard, Scratch{t.TempDir(), 50_000}); err == nil || !strings.Contains(err.Error(), "other.xml.zst: its packages take more") {
		t.Error(err)
	}
}

func TestDeltasTogetherKeepToTheLimitsOfOneRepository(t *testing.T) {
	delta, err := OpenDir(demo(t, firstDelta))
	testenv.Check(t, err)
	long := repodata.Package{Identity: repodata.Identity{ID: strings.Repeat("0", 1<<20)}}
	full := &Plan{packages: slices.Repeat([]repodata.Package{long}, 256)}
	if _, err := full.packagesAfter(delta); err == nil || !strings.Contains(err.Error(), "locations take more") {
		t.Error(err)
	}
}

func FuzzParseIndex(f *testing.F) {
	f.Add([]byte(earlyIndex))
	for _, name := range []string{"r3/deltarepos/deltarepos.xml.xz", "design-flat/deltarepos/deltarepo.xml"} {
		data, err := filecodec.Decompress(testenv.ReadFile(f, demo(f, name)), MaxIndexSize)
		testenv.Check(f, err)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		index, _ := ParseIndex(data)
		for _, link := range index {
			if !filepath.IsLocal(link.Location.Href) || link.Cost(nil) < 0 {
				t.Errorf("accepted %+v", link)
			}
			start := func(repodata.HashType) (repodata.Checksum, error) { return link.From.Hash, nil }
			target := &repodata.Repomd{ContentHash: &link.To.Hash}
			if _, ok := index.Cheapest(Ends{&repodata.Repomd{}, start, target}, nil); !ok {
				t.Errorf("no chain follows %+v", link)
			}
		}
	})
}

func FuzzDescription(f *testing.F) {
	old, err := NewPlan(openRepo(f, demo(f, "r1")))
	testenv.Check(f, err)
	sample, err := OpenDir(demo(f, firstDelta))
	testenv.Check(f, err)
	for dir, dialect := range map[string]Dialect{firstDelta: Deltametadata, "prototype": Removed} {
		file, _ := openRepo(f, demo(f, dir)).File(repodata.Type(dialect))
		data, err := file.ReadAll(maxNoteSize)
		testenv.Check(f, err)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		d := &Delta{Repo: sample.Repo, Dialect: Deltametadata, From: sample.From, To: sample.To}
		if d.parseDeltametadata(data) != nil {
			if d.Dialect = Removed; d.parseRemoved(data) != nil {
				return
			}
		}
		if plan, err := old.Apply(d); err == nil && len(plan.packages) != 5 {
			t.Errorf("%d packages have the target's hash", len(plan.packages))
		}
	})
}
