package engine

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestAReplacedListingOutlastsEitherManySwitchesOrMuchTime(t *testing.T) {
	for _, c := range []struct {
		switches int
		wait     time.Duration
		stays    bool
	}{{10 * maxPastSwitches, 0, true}, {maxPastSwitches, time.Hour, true}, {maxPastSwitches + 1, 2 * maxPastAge, false}} {
		synctest.Test(t, func(t *testing.T) {
			var past pastListings
			past.add([]pastListing{{Dir: 1}})
			for range c.switches {
				past.add(nil)
			}
			time.Sleep(c.wait)
			past.trim()
			if _, found := past.find(1, 1); found != c.stays || (past.size > 0) != c.stays {
				t.Errorf("after %d switches and %v it is there: %v", c.switches, c.wait, found)
			}
		})
	}
}
