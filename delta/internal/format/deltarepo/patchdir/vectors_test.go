package patchdir

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/testenv"
)

type expectations struct {
	ContentHashes map[string]string `json:"content_hashes"`
	Cases         []struct {
		Old, Delta, Target string
		HashType           repodata.HashType `json:"hash_type"`
		HashOld            string            `json:"hash_old"`
		HashNew            string            `json:"hash_new"`
		Packages           int
		OpenSHA256         map[repodata.Type]string `json:"open_sha256"`
		EqualsTarget       map[repodata.Type]bool   `json:"equals_target"`
	}
}

func vector(t testing.TB, name string) string { return testenv.Vectors(t, "deltarepo", name) }

func expected(t *testing.T) (want expectations) {
	testenv.Check(t, json.Unmarshal(testenv.ReadFile(t, vector(t, "expected.json")), &want))
	return want
}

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
	_, err = plan.Write(out)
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
	testenv.Check(t, maker.Write(out))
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

func TestContentHashVectors(t *testing.T) {
	for dir, want := range expected(t).ContentHashes {
		plan, err := NewPlan(openRepo(t, vector(t, dir)))
		testenv.Check(t, err)
		if got, _ := plan.ContentHash(repodata.SHA256); got.Hex != want {
			t.Errorf("%s has hash %s, want %s", dir, got, want)
		}
	}
}

func TestApplyVectors(t *testing.T) {
	for _, c := range expected(t).Cases {
		t.Run(c.Delta, func(t *testing.T) {
			d, err := OpenDir(vector(t, c.Delta))
			testenv.Check(t, err)
			if d.ID() != c.HashOld+"-"+c.HashNew || d.To.Hash.Type != c.HashType {
				t.Errorf("the id is %s %s", d.To.Hash.Type, d.ID())
			}
			got, target := apply(t, vector(t, c.Old), vector(t, c.Delta)), openRepo(t, vector(t, c.Target))
			for _, kind := range repodata.PackageTypes() {
				file, _ := got.File(kind)
				content, err := file.ReadAll(1 << 20)
				testenv.Check(t, err)
				sum := fmt.Sprintf("%x", sha256.Sum256(content))
				want, _ := target.Record(kind)
				if c.OpenSHA256 != nil && (sum != c.OpenSHA256[kind] || (sum == want.OpenChecksum.Hex) != c.EqualsTarget[kind]) {
					t.Errorf("%s has content %s, want %s", kind, sum, c.OpenSHA256[kind])
				}
				if packages, err := file.Packages(); err != nil || len(packages) != c.Packages {
					t.Errorf("%s has %d packages, want %d: %v", kind, len(packages), c.Packages, err)
				}
			}
			if !strings.Contains(c.Delta, "2013-06") {
				requireSameFiles(t, got, target, func(t repodata.Type) bool { return !t.HoldsPackages() && !t.IsCopy() })
			}
			if _, ok := got.Record("primary_zck"); ok {
				t.Error("plain XML passes for a zchunk file")
			}
			if got.Revision != target.Revision || got.ContentHash.Hex != c.HashNew {
				t.Errorf("the result is revision %s, hash %s", got.Revision, got.ContentHash)
			}
		})
	}
}

// The pairs include those that the DeltaRepo tool's own deltas fail to reproduce.
func TestOurDeltasRebuildEveryVectorBitForBit(t *testing.T) {
	var pairs [][2]string
	for _, c := range expected(t).Cases {
		if pair := [2]string{c.Old, c.Target}; !slices.Contains(pairs, pair) {
			pairs = append(pairs, pair)
		}
	}
	for _, pair := range append(pairs, [2]string{"upstream/repo_00", "demo/r3"}, [2]string{"demo/r3", "upstream/repo_00"}) {
		for _, dialect := range []Dialect{Deltametadata, Removed} {
			t.Run(fmt.Sprint(pair, dialect), func(t *testing.T) {
				old, new := vector(t, pair[0]), vector(t, pair[1])
				requireSameFiles(t, apply(t, old, makeDelta(t, old, new, Options{Dialect: dialect})), openRepo(t, new), notDatabase)
			})
		}
	}
}

func TestOurDeltaHasTheFilesOfTheTools(t *testing.T) {
	ours := makeDelta(t, vector(t, "demo/r1"), vector(t, "demo/r3"), Options{})
	theirs := vector(t, "demo/r3/deltarepos/deltarepo-1797744919-plgn75qq")
	requireSameFiles(t, openRepo(t, ours), openRepo(t, theirs), func(t repodata.Type) bool { return t.HoldsPackages() || t == "updateinfo" })
	a, err := OpenDir(ours)
	testenv.Check(t, err)
	b, err := OpenDir(theirs)
	testenv.Check(t, err)
	if a.From != b.From || a.To != b.To || !slices.Equal(a.RemovedPackages, b.RemovedPackages) {
		t.Errorf("our delta is %+v, the tool's %+v", a, b)
	}
	if got, want := a.description.(*deltametadata).notes(), b.description.(*deltametadata).notes(); !slices.Equal(got, want) {
		t.Errorf("our notes are %+v, the tool's %+v", got, want)
	}
}

func TestTypesShippedWhole(t *testing.T) {
	old, new := vector(t, "demo/r1"), vector(t, "demo/r2")
	for _, dialect := range []Dialect{Deltametadata, Removed} {
		for _, whole := range repodata.PackageTypes() {
			dir := makeDelta(t, old, new, Options{Dialect: dialect, IDType: "md5", Whole: []repodata.Type{whole}})
			requireSameFiles(t, openRepo(t, dir), openRepo(t, new), func(t repodata.Type) bool { return t == whole })
			requireSameFiles(t, apply(t, old, dir), openRepo(t, new), notDatabase)
		}
	}
}

func TestChainOfBothDialects(t *testing.T) {
	second := vector(t, "demo/r3/deltarepos/deltarepo-1797744918-t078rvia")
	for _, first := range []string{"demo/r3/deltarepos/deltarepo-1797744918-lxey0qwz", "demo/removed-2013-12"} {
		requireSameFiles(t, apply(t, vector(t, "demo/r1"), vector(t, first), second), openRepo(t, vector(t, "demo/r3")), notDatabase)
	}
}

func readIndex(t testing.TB, name string) Index {
	index, err := ParseIndex(testenv.ReadFile(t, vector(t, name)))
	testenv.Check(t, err)
	return index
}

func cheapest(t *testing.T, index Index, from, to string) (dirs []string) {
	old := openRepo(t, vector(t, from))
	plan, err := NewPlan(old)
	testenv.Check(t, err)
	chain, _ := index.Cheapest(Ends{old.Repomd, plan.ContentHash, openRepo(t, vector(t, to)).Repomd}, nil)
	for _, link := range chain.Links {
		dirs = append(dirs, link.Location.Href[len(link.Location.Href)-8:])
	}
	return dirs
}

func TestCheapestChainInTheToolsIndex(t *testing.T) {
	index := readIndex(t, "demo/r3/deltarepos/deltarepos.xml.xz")
	check := func(from, to string, want ...string) {
		t.Helper()
		if got := cheapest(t, index, from, to); !slices.Equal(got, want) {
			t.Errorf("%s to %s goes by %v, want %v", from, to, got, want)
		}
	}
	check("demo/r1", "demo/r3", "plgn75qq")
	check("demo/r2", "demo/r3", "t078rvia")
	check("demo/r3", "demo/r1")
	check("upstream/repo_01", "demo/r3")
	index[slices.IndexFunc(index, func(l Link) bool { return strings.HasSuffix(l.Location.Href, "plgn75qq") })].Overhead += 1 << 20
	check("demo/r1", "demo/r3", "lxey0qwz", "t078rvia")
}

func TestOtherIndexes(t *testing.T) {
	if got := cheapest(t, readIndex(t, "demo/design-flat/deltarepos/deltarepo.xml"), "demo/r1", "demo/r2"); len(got) != 1 {
		t.Errorf("the design page's index gives %v", got)
	}
	early := readIndex(t, "upstream/index-2014.xml.xz")[0]
	if early.Cost(nil) != 5039+2247 || early.Location.Href != "deltarepos/deltarepo-1392121064-R4EGjb" || early.To.Revision != "3th repo" {
		t.Errorf("the 2014 index starts with %+v", early)
	}
}

func TestIndexRebuiltFromDeltasEqualsTheTools(t *testing.T) {
	theirs := readIndex(t, "demo/r3/deltarepos/deltarepos.xml.xz")
	var ours Index
	for _, link := range theirs {
		made, _, err := LinkTo(vector(t, "demo/r3"), link.Location.Href)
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
