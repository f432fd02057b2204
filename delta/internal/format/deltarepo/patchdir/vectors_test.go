package patchdir

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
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
			if d.From.Hash.Hex != c.HashOld || d.To.Hash.Hex != c.HashNew || d.To.Hash.Type != c.HashType {
				t.Errorf("the id is %s %s", d.From.Hash, d.To.Hash)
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
	if got, want := a.notes, b.notes; !slices.Equal(got, want) {
		t.Errorf("our notes are %+v, the tool's %+v", got, want)
	}
}

func TestIndexOf2014Vector(t *testing.T) {
	early := readIndex(t, vector(t, "upstream/index-2014.xml.xz"))[0]
	if early.Cost(nil) != 5039+2247 || early.Location.Href != "deltarepos/deltarepo-1392121064-R4EGjb" || early.To.Revision != "3th repo" {
		t.Errorf("the 2014 index starts with %+v", early)
	}
}

func TestIndexRebuiltFromDeltasEqualsTheTools(t *testing.T) {
	checkIndexIsRebuilt(t, vector(t, "demo/r3"))
}
