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

func TestCheapestAsksOnlyForCostsThatCanMatter(t *testing.T) {
	leaving := map[byte]string{'a': "az1 ab1 ag- ax9", 'b': "ba1 bg2", 'x': "xg1", 'g': "gx1"}
	var asked []string
	g := Graph[byte, string]{
		Leaving: func(node byte) []string { return strings.Fields(leaving[node]) },
		Target:  func(e string) byte { return e[1] },
		Cost:    func(e string) int64 { asked = append(asked, e); return int64(e[2]) - '0' },
	}
	chain, found := g.Cheapest('g', 'a', 'z')
	if !found || strings.Join(chain, " ") != "ab1 bg2" || strings.Join(asked, " ") != "ab1 ag- ax9 bg2" {
		t.Errorf("got %q, having asked about %q", chain, asked)
	}
	if _, found := g.Cheapest('y', 'a'); found {
		t.Error("found a way where there is none")
	}
}
