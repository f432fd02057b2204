package publish_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const day = 24 * time.Hour

var keepingFormats = []delta.Format{delta.Deltapack, delta.SquashDelta, delta.Speedupdate, delta.DeltaRepo}

func keep(n int) change { return func(o *delta.PublishOptions) { o.Keep = n } }

func keepFor(d time.Duration) change { return func(o *delta.PublishOptions) { o.KeepFor = &d } }

// expectKept counts the versions that a dry run would drop if only the next one were kept.
func (s *site) expectKept(want int) {
	s.Helper()
	s.edit()
	if got := s.publish(dryRun, keep(1), keepFor(0)).Expired; len(got) != want || got[0] != fmt.Sprint(s.version-want+1) {
		s.Fatalf("after version %d the mirror keeps %q, want %d", s.version, got, want)
	}
}

func (s *site) publishMany(count int, pause time.Duration, changes ...change) {
	for range count {
		time.Sleep(pause)
		s.edit()
		s.publish(changes...)
	}
}

func TestAMirrorRemembersHowManyVersionsItKeeps(t *testing.T) {
	eachFormat(t, keepingFormats, func(s *site) {
		s.publish(keep(9))
		s.publishMany(9, 0)
		s.expectKept(9)
		s.publish(keep(2))
		s.publishMany(1, 0)
		s.expectKept(2)
	})
}

func TestAMirrorWithNoNotesKeepsAsManyAsItHas(t *testing.T) {
	t.Parallel()
	s := newSite(t, delta.SquashDelta)
	s.publishMany(8, 0, keep(30))
	index, err := sumfile.Load(s.mirror)
	testenv.Check(t, err)
	index.Notes = nil
	text, err := index.Marshal(t.Context(), nil)
	testenv.Check(t, err)
	testenv.WriteFile(t, filepath.Join(s.mirror, sumfile.Name), text)
	s.publishMany(2, 0, accept(delta.RiskForeignIndex))
	s.expectKept(8)
}

func TestVersionsAreKeptForAsLongAfterTheyWereCurrent(t *testing.T) {
	for _, format := range keepingFormats {
		synctest.Test(t, func(t *testing.T) {
			s := newSite(t, format)
			s.publish(keep(1), keepFor(5*day))
			s.publishMany(1, 100*day)
			s.expectKept(2)
			s.publishMany(4, 2*day)
			s.expectKept(4)
			s.publishMany(1, 6*day)
			s.expectKept(2)
		})
	}
}

func TestDeltapackKeepsSevenVersionsAndFourteenDays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, delta.Deltapack)
		s.publishMany(10, day)
		s.expectKept(10)
		s.publishMany(1, 15*day)
		s.expectKept(7)
		s.publish(keep(3))
		s.expectKept(3)
	})
}

func TestAMirrorRemembersItsOtherOptionsUntilTheyAreGivenAnew(t *testing.T) {
	eachFormat(t, treeFormats, func(s *site) {
		const odd = "current: \xff *"
		s.write("a.o", "")
		s.write("current: \xff file", "")
		isImage := s.format == delta.SquashDelta || s.format == delta.Slicesync
		s.publish(exclude("*.o", odd), func(o *delta.PublishOptions) {
			if o.ValidFor = new(day); isImage {
				o.Compression = "xz"
			}
		})
		s.publish()
		s.expectPaths("version")
		index, err := sumfile.Load(s.mirror)
		if testenv.Check(s, err); time.Until(index.Expires) < day-time.Hour || len(index.Current) > 1 {
			s.Errorf("the index expires at %v, and calls %q current", index.Expires, index.Current)
		}
		images, _ := filepath.Glob(s.mirror + "/*.sqfs")
		for _, image := range images {
			if out := testenv.Run(s, "unsquashfs", "-s", image); !strings.Contains(out, "Compression xz") {
				s.Errorf("%s:\n%s", image, out)
			}
		}
		testenv.Check(s, os.Remove(s.path("current: \xff file")))
		s.publish(exclude("!*"), func(o *delta.PublishOptions) { o.ValidFor = new(time.Duration) })
		s.publish()
		s.expectPaths("a.o version")
		if index, err = sumfile.Load(s.mirror); err != nil || !index.Expires.IsZero() {
			s.Errorf("the index still expires: %v", err)
		}
	})
}
