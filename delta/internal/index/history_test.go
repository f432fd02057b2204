package index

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
			Follow(&state, head)
		}
		if err := CheckNotBehind(state, c.offered); (err == nil) != c.follow {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestOrderRecoversFromAWrongDate(t *testing.T) {
	now := time.Now()
	dated := func(version string, offset time.Duration, serial int64) format.Head {
		stamp := cache.Stamp{Signer: "K", Time: now.Add(offset), Serial: serial, Counted: serial > 0}
		return format.Head{Release: format.Release{Version: version, ID: version}, Stamp: stamp}
	}
	const ahead, next = 8 * time.Hour, 30 * time.Second
	for name, c := range map[string]struct {
		past    []format.Head
		offered format.Head
		follow  bool
	}{
		"a higher serial":                    {[]format.Head{dated("a", ahead, 5)}, dated("b", -time.Hour, 6), true},
		"a lower serial":                     {[]format.Head{dated("a", ahead, 5)}, dated("b", next, 4), false},
		"a higher serial of long ago":        {[]format.Head{dated("a", ahead, 1)}, dated("b", -100*time.Hour, 9), false},
		"an unseen index of the wrong clock": {[]format.Head{dated("b", 0, 6)}, dated("a", ahead, 5), false},
		"a rebuilt mirror":                   {[]format.Head{dated("a", -time.Hour, 5)}, dated("b", 0, 1), true},
		"a replay from before a rebuild":     {[]format.Head{dated("b", 0, 1)}, dated("a", -time.Hour, 5), false},
		"no serial, signed since":            {[]format.Head{dated("a", ahead, 0)}, dated("b", next, 0), true},
		"no serial, signed before":           {[]format.Head{dated("a", ahead, 0)}, dated("b", -time.Hour, 0), false},
		"no serial, of the wrong clock":      {[]format.Head{dated("a", ahead, 0)}, dated("b", ahead-time.Hour, 0), false},
		"no serial, the wrong one again":     {[]format.Head{dated("a", ahead, 0), dated("b", next, 0)}, dated("a", ahead, 0), false},
		"no serial, onwards":                 {[]format.Head{dated("a", ahead, 0), dated("b", next, 0)}, dated("c", next+time.Second, 0), true},
	} {
		var state cache.State
		for _, head := range c.past {
			Follow(&state, head)
		}
		if err := CheckNotBehind(state, fixedIndex{head: c.offered}); (err == nil) != c.follow {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestMisdatedMirrorRanksBelowOneSignedSince(t *testing.T) {
	now := time.Now()
	signed := func(version string, when time.Time) fixedIndex {
		return fixedIndex{head: format.Head{Release: format.Release{Version: version}, Stamp: cache.Stamp{Signer: "K", Time: when}}}
	}
	misdated, sound := signed("a", now.Add(8*time.Hour)), signed("b", now.Add(-time.Hour))
	state := cache.State{History: cache.History{Newest: misdated.head.Stamp, Followed: []string{"a"}}, Checked: now.Add(-2 * time.Hour)}
	if !isNewer(state, sound, misdated) || isNewer(state, misdated, sound) {
		t.Error("the misdated index comes first")
	}
}
