package delta

import (
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

type fixedIndex struct {
	format.Index
	head     format.Head
	releases []format.Release
}

func (i fixedIndex) Head() format.Head          { return i.head }
func (i fixedIndex) Releases() []format.Release { return i.releases }

func TestOnlyThePublisherGoesBack(t *testing.T) {
	signed := func(version string, second, serial int64) format.Head {
		return format.Head{Release: format.Release{Version: version, ID: version}, Stamp: cache.Stamp{Signer: "K", Time: time.Unix(second, 0), Serial: serial}}
	}
	unsigned := func(version string) format.Head { return format.Head{Release: format.Release{Version: version}} }
	hinted, unversioned := signed("a", 30, 0), unsigned("a")
	hinted.Hinted, unversioned.Unversioned = true, true
	signedPast, unsignedPast := []format.Head{signed("a", 10, 1), signed("b", 20, 2)}, []format.Head{unsigned("a"), unsigned("b")}
	for name, c := range map[string]struct {
		past    []format.Head
		offered fixedIndex
		follow  bool
	}{
		"a later index":                        {signedPast, fixedIndex{head: signed("c", 30, 3)}, true},
		"a later index of the same second":     {signedPast, fixedIndex{head: signed("c", 20, 3)}, true},
		"the same index":                       {signedPast, fixedIndex{head: signed("b", 20, 2)}, true},
		"a signed step back":                   {signedPast, fixedIndex{head: signed("a", 30, 3)}, true},
		"a replay":                             {signedPast, fixedIndex{head: signed("a", 10, 1)}, false},
		"a replay of a version never seen":     {signedPast, fixedIndex{head: signed("skipped", 15, 0)}, false},
		"a replay of the same second":          {signedPast, fixedIndex{head: signed("skipped", 20, 1)}, false},
		"a step back at the same stamp":        {signedPast, fixedIndex{head: signed("a", 20, 2)}, false},
		"a hint to step back":                  {signedPast, fixedIndex{head: hinted}, false},
		"an unsigned mirror that is behind":    {unsignedPast, fixedIndex{head: unsigned("a")}, false},
		"an unsigned mirror that stepped back": {unsignedPast, fixedIndex{head: unsigned("a"), releases: []format.Release{{Version: "b"}}}, true},
		"a file that was changed back":         {unsignedPast, fixedIndex{head: unversioned}, true},
		"a replay after an unsigned sync":      {append(signedPast[:2:2], unsigned("c")), fixedIndex{head: signed("a", 10, 1)}, false},
	} {
		var state cache.State
		for _, head := range c.past {
			follow(&state, head)
		}
		if err := checkNotBehind(state, c.offered); (err == nil) != c.follow {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
