package keeper

import (
	"testing"
	"time"
)

// endings returns the verdict on the last of so many like endings, a second apart, or on the first that gives up.
func endings(p *restartPolicy, e ending, count int) (v verdict, given int) {
	for e.at = time.Unix(1, 0); given < count && !v.giveUp; given++ {
		e.at = e.at.Add(time.Second)
		v = p.after(e)
	}
	return v, given
}

func TestWhichEndingsAbortAMount(t *testing.T) {
	const never = 1000
	for name, c := range map[string]struct {
		ending
		after  int
		delays bool
	}{
		"failures to start":     {ending{}, maxCrashes, true},
		"crashes soon after":    {ending{ready: true, age: time.Second}, maxCrashes, true},
		"kills before starting": {ending{killed: true}, 1 + int(maxOutage/time.Second), false},
		"rare crashes":          {ending{ready: true, age: healthyAge}, never, false},
		"kills":                 {ending{ready: true, killed: true, age: time.Second}, never, false},
		"quick kills in a sync": {ending{ready: true, killed: true, updating: true}, never, false},
		"slow kills in a sync":  {ending{ready: true, killed: true, updating: true, age: minGrowth}, never, true},
		"crashes in a sync":     {ending{ready: true, updating: true}, never, true},
	} {
		if first, _ := endings(new(restartPolicy), c.ending, 1); first.giveUp || first.backgroundDelay > 0 || first.pause > killPause {
			t.Errorf("%s: the first is met with %+v", name, first)
		}
		last, count := endings(new(restartPolicy), c.ending, never)
		if count != c.after || (last.backgroundDelay > healthyAge) != c.delays || last.backgroundDelay > maxDelay {
			t.Errorf("%s: number %d is met with %+v", name, count, last)
		}
	}
}

func TestAnUpdateThatEndsBeginsANewCount(t *testing.T) {
	var p restartPolicy
	crash := ending{ready: true, updating: true}
	endings(&p, crash, 3)
	if p.updated(); p.after(crash).backgroundDelay != 0 {
		t.Error("the next crash is still met with a delay")
	}
}
