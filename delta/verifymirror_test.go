package delta

import (
	"errors"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func (s *site) verify(repair bool, locations ...string) (MirrorVerification, error) {
	return s.follower(withSources(locations...)).VerifyMirror(s.t.Context(), repair)
}

// files returns the mirror's files whose names have that end.
func (s *site) files(suffix string) (names []string) {
	testenv.Check(s.t, fs.WalkDir(os.DirFS(s.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && strings.HasSuffix(name, suffix) {
			names = append(names, name)
		}
		return err
	}))
	return names
}

// spoil changes the last byte of a file.
func (s *site) spoil(name string) {
	data, err := os.ReadFile(filepath.Join(s.dir, name))
	testenv.Check(s.t, err)
	data[len(data)-1] ^= 0x55
	testenv.WriteFile(s.t, filepath.Join(s.dir, name), data)
}

func TestVerifyMirrorFindsAndRepairsDamage(t *testing.T) {
	victims := map[Format]string{Deltapack: ".pack", SquashDelta: "-2.sqfs", Slicesync: ".sqfs", Dsync: "content", Speedupdate: "complete_1", DeltaRepo: "2-primary.xml.gz"}
	forEachFormat(t, func(t *testing.T, format Format) {
		good := newSite(t, format, "1", "2")
		s := good.fork()
		if r, err := s.verify(false, s.server.URL); err != nil || len(r.Damaged) > 0 || r.Files < 2 || r.Checked == 0 {
			t.Fatalf("a sound mirror gave %+v, %v", r, err)
		}
		name := slices.Max(s.files(victims[format]))
		s.spoil(name)
		// The good mirror must not hide the damage.
		r, err := s.verify(false, s.server.URL, good.server.URL)
		if err != nil || len(r.Damaged) != 1 || r.Damaged[0].Name != name || r.Damaged[0].Problem != "damaged" || len(r.Damaged[0].Versions) == 0 {
			t.Fatalf("damage to %s gave %+v, %v", name, r, err)
		}
		testenv.Check(t, os.Remove(filepath.Join(s.dir, name)))
		r, err = s.verify(true, s.dir, good.server.URL)
		if err != nil || len(r.Damaged) != 1 || r.Damaged[0].Problem != "missing" || !r.Damaged[0].Repaired {
			t.Fatalf("the repair of %s gave %+v, %v", name, r, err)
		}
		testenv.Run(t, "cmp", filepath.Join(s.dir, name), filepath.Join(good.dir, name))
	})
}

func TestVerifyMirrorNamesTheVersionsThatClientsCannotGet(t *testing.T) {
	good := newSite(t, Deltapack, "1", "2", "3")
	for _, name := range slices.Concat(good.files(".pack"), good.files(".patch")[:1]) {
		s := good.fork()
		s.spoil(name)
		var lost []string
		for _, version := range []string{"1", "2", "3"} {
			if _, err := s.follower(withSources(s.dir)).Pin(t.Context(), version); err != nil {
				lost = append(lost, version)
			}
		}
		if r, err := s.verify(false, s.dir); err != nil || len(r.Damaged) != 1 || !slices.Equal(r.Damaged[0].Versions, lost) {
			t.Errorf("without %s clients lose %v, but the check gave %+v, %v", name, lost, r, err)
		}
	}
}

func TestRepairTakesOnlyWhatTheSourcesOwnIndexLists(t *testing.T) {
	good := newSite(t, Deltapack, "1")
	s, pack := good.fork(), good.files(".pack")[0]
	for _, locations := range [][]string{{s.dir}, {s.server.URL, good.dir}} {
		if _, err := s.verify(true, locations...); !errors.Is(err, ErrOptions) {
			t.Errorf("a repair with %v gave %v", locations, err)
		}
	}

	s.spoil(s.files(".catalog")[0])
	s.spoil(s.files(".layout")[0])
	r, err := s.verify(true, s.dir, good.dir)
	if err != nil || len(r.Damaged) != 2 || !r.Damaged[0].Repaired || !r.Damaged[1].Repaired || len(r.Damaged[0].Versions) != 1 {
		t.Fatalf("the repair of the catalog and layout gave %+v, %v", r, err)
	}

	s.spoil(pack)
	if r, err := s.verify(true, s.dir, s.fork().dir); err != nil || len(r.Damaged) != 1 || r.Damaged[0].Repaired {
		t.Fatalf("a repair from a copy with the same damage gave %+v, %v", r, err)
	}

	s.become(good)
	s.publish("2")
	for _, name := range s.files(".catalog") {
		s.spoil(name)
	}
	before := s.fork()
	if r, err := s.verify(true, s.dir, good.dir); err == nil {
		t.Errorf("an older mirror's index was used: %+v", r)
	}
	testenv.Run(t, "diff", "-r", s.dir, before.dir)
}

func TestVerifyMirrorKeepsItsVerdictWhenTheRetriesFail(t *testing.T) {
	s := newSite(t, SquashDelta, "1")
	name := s.files(".sqfs")[0]
	s.spoil(name)
	for _, status := range []int{http.StatusNotFound, http.StatusForbidden} {
		s.server.Set(mirror.Faults{Match: name, Before: func(mirror.Request) { s.server.Set(mirror.Faults{Match: name, Status: status}) }})
		if r, err := s.verify(false, s.server.URL); err != nil || len(r.Damaged) != 1 || r.Damaged[0].Problem != "damaged" {
			t.Errorf("retries with status %d gave %+v, %v", status, r, err)
		}
	}
}
