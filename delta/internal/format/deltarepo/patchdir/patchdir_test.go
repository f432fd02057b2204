package patchdir

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

var demo = rpmrepo.Demo

func openRepo(t testing.TB, root string) repodata.Repo {
	t.Helper()
	repo, err := repodata.OpenDir(root)
	testenv.Check(t, err)
	return repo
}

func tryApply(old, out string, deltas ...string) error {
	repo, err := repodata.OpenDir(old)
	if err != nil {
		return err
	}
	plan, err := NewPlan(repo)
	if err != nil {
		return err
	}
	for _, dir := range deltas {
		d, err := OpenDir(dir)
		if err != nil {
			return err
		}
		if plan, err = plan.Apply(d); err != nil {
			return err
		}
	}
	_, err = plan.Write(outputAt(out))
	return err
}

func apply(t testing.TB, old string, deltas ...string) repodata.Repo {
	t.Helper()
	out := t.TempDir()
	testenv.Check(t, tryApply(old, out, deltas...))
	return openRepo(t, out)
}

func makeDelta(t testing.TB, old, new string, options Options) string {
	t.Helper()
	maker, err := Compare(openRepo(t, old), openRepo(t, new), options)
	testenv.Check(t, err)
	out := t.TempDir()
	testenv.Check(t, maker.Write(outputAt(out)))
	return out
}

// storedSums maps each type that keep accepts to the checksum of its file.
func storedSums(repo repodata.Repo, keep func(repodata.Type) bool) string {
	sums := map[repodata.Type]string{}
	for _, record := range repo.Records {
		if keep(record.Type) {
			sums[record.Type] = record.Checksum.Hex[:12] + " " + record.PlainName()
		}
	}
	return fmt.Sprint(sums)
}

func requireSameFiles(t testing.TB, got, want repodata.Repo, keep func(repodata.Type) bool) {
	t.Helper()
	if got, want := storedSums(got, keep), storedSums(want, keep); got != want {
		t.Fatalf("files are\n%s, want\n%s", got, want)
	}
}

func notDatabase(t repodata.Type) bool { return !t.IsDatabase() }

func TestContentHashIsAsSpecified(t *testing.T) {
	plan, err := NewPlan(openRepo(t, demo(t, "r2")))
	testenv.Check(t, err)
	if got, _ := plan.ContentHash(repodata.SHA256); got.Hex != rpmrepo.ContentHash(t, demo(t, "r2")) {
		t.Errorf("the hash is %s", got)
	}
}

func TestEveryDialectAndLayoutApplies(t *testing.T) {
	old, target := demo(t, "r1"), demo(t, "r2")
	id := "/deltarepos/" + rpmrepo.ContentHash(t, old) + "-" + rpmrepo.ContentHash(t, target)
	unclosed := rewrite(t, demo(t, "design-nested"+id), repodata.Type(Removed), replacing(`"/></files>`, `"></files>`))
	for _, delta := range []string{demo(t, firstDelta), demo(t, "prototype"), demo(t, "design-nested"+id), demo(t, "design-flat"+id), unclosed} {
		got := apply(t, old, delta)
		keep := notDatabase
		if strings.Contains(delta, "flat") { // Its result is not compressed.
			keep = func(t repodata.Type) bool { return !t.HoldsPackages() }
		}
		requireSameFiles(t, got, openRepo(t, target), keep)
		if got.Revision != "2000" || rpmrepo.ContentHash(t, got.Source.Name("")) != got.ContentHash.Hex {
			t.Errorf("%s gives revision %s, hash %s", delta, got.Revision, got.ContentHash)
		}
	}
}

func TestOurDeltasRebuildWhatCreaterepoWrites(t *testing.T) {
	recreated := func(from string, change func(root string) error, args ...string) string {
		root := t.TempDir()
		testenv.Check(t, os.CopyFS(filepath.Join(root, "Packages"), os.DirFS(demo(t, from+"/Packages"))))
		testenv.Check(t, change(filepath.Join(root, "Packages")))
		testenv.Run(t, "createrepo_c", append(args, "--quiet", root)...)
		return root
	}
	asItIs := func(string) error { return nil }
	const rpm = "/alpha-1-1.noarch.rpm"
	plain := recreated("r1", asItIs, "--no-database")
	for name, target := range map[string]string{
		"extra files":         demo(t, "r3"),
		"xz":                  recreated("r2", asItIs, "--no-database", "--general-compress-type=xz"),
		"bzip2 and databases": recreated("r2", asItIs, "--database", "--general-compress-type=bz2"),
		"xml:base":            recreated("r2", asItIs, "--no-database", "--baseurl", "http://127.0.0.1/os", "--simple-md-filenames"),
		"zchunk":              recreated("r2", asItIs, "--no-database", "--zck"),
		"moved":               recreated("r1", func(dir string) error { return os.Rename(dir+rpm, dir+"/.."+rpm) }, "--no-database"),
		"at two paths":        recreated("r1", func(dir string) error { return os.Link(dir+rpm, dir+"/.."+rpm) }, "--no-database"),
		"touched":             recreated("r1", func(dir string) error { return os.Chtimes(dir+rpm, time.Time{}, time.Unix(1e9, 0)) }, "--no-database"),
		"empty":               recreated("r1", os.RemoveAll, "--no-database"),
	} {
		for _, dialect := range []Dialect{Deltametadata, Removed} {
			t.Run(name+" "+string(dialect), func(t *testing.T) {
				requireSameFiles(t, apply(t, plain, makeDelta(t, plain, target, Options{Dialect: dialect})), openRepo(t, target), notDatabase)
			})
		}
	}
}

func TestChangeToAnExtraFileAloneKeepsTheDatabases(t *testing.T) {
	old, target := t.TempDir(), t.TempDir()
	testenv.Run(t, "createrepo_c", "--quiet", "--database", "--outputdir", old, demo(t, "r1"))
	testenv.Check(t, os.CopyFS(target, os.DirFS(old)))
	notes := filepath.Join(t.TempDir(), "notes.xml")
	testenv.WriteFile(t, notes, []byte("<notes/>"))
	testenv.Run(t, "modifyrepo_c", notes, filepath.Join(target, "repodata"))
	requireSameFiles(t, apply(t, old, makeDelta(t, old, target, Options{})), openRepo(t, target), func(repodata.Type) bool { return true })
}

// The DeltaRepo tool unpacks a zchunk file before it ships it.
func TestUnpackedZchunkFileIsLeftOut(t *testing.T) {
	target := t.TempDir()
	testenv.Run(t, "createrepo_c", "--quiet", "--no-database", "--zck", "--outputdir", target, demo(t, "r2"))
	delta := rewrite(t, makeDelta(t, demo(t, "r1"), target, Options{}), "primary_zck", func([]byte) []byte { return []byte("<metadata/>") })
	got := apply(t, demo(t, "r1"), delta)
	_, hasPrimary := got.Record("primary_zck")
	if _, hasOther := got.Record("other_zck"); hasPrimary || !hasOther {
		t.Errorf("the result has %s", storedSums(got, notDatabase))
	}
}

func TestTypesShippedWhole(t *testing.T) {
	old, new := demo(t, "r1"), demo(t, "r2")
	for _, dialect := range []Dialect{Deltametadata, Removed} {
		for _, whole := range repodata.PackageTypes() {
			dir := makeDelta(t, old, new, Options{Dialect: dialect, IDType: "md5", Whole: []repodata.Type{whole}})
			requireSameFiles(t, openRepo(t, dir), openRepo(t, new), func(t repodata.Type) bool { return t == whole })
			requireSameFiles(t, apply(t, old, dir), openRepo(t, new), notDatabase)
		}
	}
}

func TestChainOfBothDialects(t *testing.T) {
	second := demo(t, "r3/deltarepos/r2-r3")
	for _, first := range []string{"r3/deltarepos/r1-r2", "prototype"} {
		requireSameFiles(t, apply(t, demo(t, "r1"), demo(t, first), second), openRepo(t, demo(t, "r3")), notDatabase)
	}
}

func readIndex(t testing.TB, name string) Index {
	index, err := ParseIndex(testenv.ReadFile(t, name))
	testenv.Check(t, err)
	return index
}

func cheapest(t *testing.T, index Index, from, to string) (dirs []string) {
	old := openRepo(t, demo(t, from))
	plan, err := NewPlan(old)
	testenv.Check(t, err)
	chain, _ := index.Cheapest(Ends{old.Repomd, plan.ContentHash, openRepo(t, demo(t, to)).Repomd}, nil)
	for _, link := range chain {
		dirs = append(dirs, filepath.Base(link.Location.Href))
	}
	return dirs
}

func TestCheapestChain(t *testing.T) {
	index := readIndex(t, demo(t, "r3/deltarepos/deltarepos.xml.xz"))
	check := func(from, to string, want ...string) {
		t.Helper()
		if got := cheapest(t, index, from, to); !slices.Equal(got, want) {
			t.Errorf("%s to %s goes by %v, want %v", from, to, got, want)
		}
	}
	check("r1", "r3", "r1-r3")
	check("r2", "r3", "r2-r3")
	check("r3", "r1")
	index[slices.IndexFunc(index, func(l Link) bool { return strings.HasSuffix(l.Location.Href, "r1-r3") })].Overhead += 1 << 20
	check("r1", "r3", "r1-r2", "r2-r3")
}

// earlyIndex is in the form of early 2014, which has one size for a whole delta.
const earlyIndex = `<deltarepos><deltarepo><location href="d"/><revision src="1" dst="2"/><timestamp src="1" dst="2"/>
<contenthash type="md5" src="00000000000000000000000000000001" dst="00000000000000000000000000000002"/>
<size total="500"/><repomd><timestamp>3</timestamp><size>20</size></repomd></deltarepo></deltarepos>`

func TestOtherIndexes(t *testing.T) {
	if got := cheapest(t, readIndex(t, demo(t, "design-flat/deltarepos/deltarepo.xml")), "r1", "r2"); len(got) != 1 {
		t.Errorf("the design page's index gives %v", got)
	}
	early, err := ParseIndex([]byte(earlyIndex))
	if err != nil || early[0].Cost(nil) != 520 || early[0].Location.Href != "deltarepos/d" || early[0].To.Revision != "2" {
		t.Errorf("the early index is %+v, %v", early, err)
	}
}

func TestIndexIsRebuiltFromItsDeltas(t *testing.T) { checkIndexIsRebuilt(t, demo(t, "r3")) }

func checkIndexIsRebuilt(t *testing.T, mirror string) {
	theirs := readIndex(t, filepath.Join(mirror, Deltametadata.IndexPath()))
	var ours Index
	for _, link := range theirs {
		made, _, err := LinkTo(mirror, link.Location.Href)
		testenv.Check(t, err)
		ours = append(ours, made)
	}
	for _, dialect := range []Dialect{Deltametadata, Removed} {
		data, err := ours.Encode(dialect)
		testenv.Check(t, err)
		again, err := ParseIndex(data)
		testenv.Check(t, err)
		for i, link := range again {
			want := theirs[i]
			if link.Location != want.Location || link.Cost(nil) != want.Cost(nil) || link.To.Hash != want.To.Hash ||
				dialect == Deltametadata && (*link.Repomd != *want.Repomd || link.From != want.From) {
				t.Errorf("%s has %+v, want %+v", filepath.Base(dialect.IndexPath()), link, want)
			}
		}
	}
}
