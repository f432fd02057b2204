package daemon

import (
	"context"
	"testing"
	"testing/synctest"
)

// try starts enter, and returns a channel with its way out once it is through.
func try(ctx context.Context, enter func(context.Context) (func(), error)) chan func() {
	through := make(chan func(), 1)
	go func() {
		if leave, err := enter(ctx); err == nil {
			through <- leave
		}
	}()
	synctest.Wait()
	return through
}

func leave(through chan func()) {
	(<-through)()
	synctest.Wait()
}

func TestSwitchWaitsForEveryHoldAndHoldsNest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gate
		outer := try(t.Context(), g.hold)
		switching := try(t.Context(), g.enterSwitch)
		inner := try(t.Context(), g.hold)
		if len(inner) == 0 || g.holdCount() != 2 {
			t.Fatal("a waiting switch keeps a nested hold out")
		}
		if leave(outer); len(switching) != 0 {
			t.Fatal("the switch began under a hold")
		}
		if leave(inner); len(switching) == 0 {
			t.Fatal("the switch did not begin after the last hold")
		}
	})
}

func TestHoldsAndSwitchesWaitForASwitch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gate
		for _, enter := range []func(context.Context) (func(), error){g.hold, g.enterSwitch} {
			switching := try(t.Context(), g.enterSwitch)
			next := try(t.Context(), enter)
			if len(next) != 0 {
				t.Fatal("something entered during a switch")
			}
			leave(switching)
			leave(next)
		}
	})
}

func TestGivingUpLeavesTheGateAsItWas(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g gate
		switching := try(t.Context(), g.enterSwitch)
		ctx, cancel := context.WithCancel(t.Context())
		hold := try(ctx, g.hold)
		cancel()
		synctest.Wait()
		if leave(switching); len(hold) != 0 || g.holdCount() != 0 {
			t.Error("a hold that gave up counts")
		}
	})
}
