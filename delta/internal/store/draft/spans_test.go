package draft

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/fetch"
)

// Whole updates are tested on the built binary, in package integration.

func TestGapsAreWhatNoRangeCovers(t *testing.T) {
	const size = 60
	random := rand.New(rand.NewPCG(1, 2))
	some := func() fetch.Range { return fetch.Range{Off: random.Int64N(size / 2), Length: random.Int64N(size / 4)} }
	for range 2000 {
		within, ranges := some(), []fetch.Range{some(), some(), some()}
		var want, got [size]bool
		for at := within.Off; at < end(within); at++ {
			want[at] = !slices.ContainsFunc(ranges, func(r fetch.Range) bool { return r.Off <= at && at < end(r) })
		}
		for _, gap := range spansOf(ranges).gaps(within) {
			for at := gap.Off; at < end(gap); at++ {
				got[at] = !got[at]
			}
		}
		if got != want {
			t.Fatalf("%v without %v gives %v", within, ranges, spansOf(ranges).gaps(within))
		}
	}
}
