package delta

import (
	"reflect"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestDryRunForetellsTheSyncAndChangesNothing(t *testing.T) {
	forEachFormat(t, func(t *testing.T, format Format) {
		s := newSite(t, format)
		f := s.follower()
		for _, version := range []string{"1", "2"} {
			s.publish(version)
			before := f.cache.State()
			plan, err := f.DryRun(t.Context(), false)
			testenv.Check(t, err)
			if !reflect.DeepEqual(before, f.cache.State()) {
				t.Fatal("the state has changed")
			}
			done := f.syncTo(version)
			// A route that has to look first may give way to the next.
			if !plan.DryRun || !plan.Changed || plan.Version != done.Version || plan.Previous != done.Previous || plan.Route != done.Route && !plan.AtMost {
				t.Errorf("the plan was %+v, and the sync %+v", plan, done)
			}
			if format != Dsync && (plan.ToFetch == nil || *plan.ToFetch == 0 && plan.Previous == "" || !plan.AtMost && *plan.ToFetch > done.Fetched) {
				t.Errorf("the plan was %+v, and the sync fetched %d", plan, done.Fetched)
			}
		}
		if plan, err := f.DryRun(t.Context(), false); err != nil || plan.Changed || *plan.ToFetch != 0 {
			t.Errorf("with nothing new, the plan was %+v, %v", plan, err)
		}
	})
}
