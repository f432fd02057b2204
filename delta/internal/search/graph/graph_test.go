package graph

import (
	"strings"
	"testing"
)

func TestSearchPrefersCheapThenShortThenTheEarlierStart(t *testing.T) {
	// An edge is written as its two ends and its cost.
	edges := strings.Fields("ac9 ab1 bc1 cd2 ad4 be1 ze2 zf3 af3 ca0 xy1")
	ways := Search(edges, func(e string) (from, to byte, cost int64) { return e[0], e[1], int64(e[2] - '0') }, 'z', 'a')
	for goal, want := range map[byte]string{'c': "ab1 bc1", 'd': "ad4", 'e': "ze2", 'f': "zf3", 'a': "", 'y': ""} {
		if got := strings.Join(ways.To(goal), " "); got != want {
			t.Errorf("to %c: got %q, want %q", goal, got, want)
		}
	}
	if got := string(ways.Reached); got != "zabecfd" {
		t.Errorf("reached %s", got)
	}
}
