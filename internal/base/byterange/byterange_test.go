package byterange

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestGapsAreWhatNoRangeCovers(t *testing.T) {
	const size = 60
	random := rand.New(rand.NewPCG(1, 2))
	some := func() Range { return Range{Offset: random.Int64N(size / 2), Length: random.Int64N(size / 4)} }
	for range 2000 {
		within, ranges := some(), []Range{some(), some(), some()}
		var want, got [size]bool
		for at := within.Offset; at < within.End(); at++ {
			want[at] = !slices.ContainsFunc(ranges, func(r Range) bool { return r.Offset <= at && at < r.End() })
		}
		for _, gap := range Merge(ranges, 0).Gaps(within) {
			for at := gap.Offset; at < gap.End(); at++ {
				got[at] = !got[at]
			}
		}
		if got != want {
			t.Fatalf("%v without %v gives %v", within, ranges, Merge(ranges, 0).Gaps(within))
		}
	}
}

func TestMergeBridgesGapsUpToTheLimit(t *testing.T) {
	merged := Merge([]Range{{21, 1}, {0, 5}, {10, 5}, {11, 1}}, 5)
	if want := (Set{{0, 15}, {21, 1}}); !slices.Equal(merged, want) || Total(merged) != 16 {
		t.Errorf("got %v, want %v", merged, want)
	}
	if got, want := Split(merged, 10), []Range{{0, 10}, {10, 5}, {21, 1}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
