package demand

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// origin takes a second for each request, and fails those that hold its bad unit.
type origin struct {
	Scheduler[int, Set[int]]
	bad int

	mu       sync.Mutex
	here     map[int]bool
	requests [][]int
}

var errBad = errors.New("bad unit")

func (o *origin) request(ctx context.Context, set Set[int], arrived func(func())) error {
	// The unit that is needed comes first.
	units := slices.Sorted(maps.Keys(set))
	if i := slices.IndexFunc(units, func(unit int) bool { return set[unit] }); i > 0 {
		units[0], units[i] = units[i], units[0]
	}
	o.mu.Lock()
	o.requests = append(o.requests, units)
	o.mu.Unlock()
	for _, unit := range units {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Second):
		}
		if unit == o.bad {
			return errBad
		}
		o.mu.Lock()
		o.here[unit] = true
		o.mu.Unlock()
		arrived(func() { delete(set, unit) })
	}
	return nil
}

// get starts a reader, and returns where its result goes.
func (o *origin) get(ctx context.Context, unit int, guesses ...int) <-chan error {
	result := make(chan error, 1)
	here := func() bool {
		o.mu.Lock()
		defer o.mu.Unlock()
		return o.here[unit]
	}
	plan := func() (Set[int], Fetch[Set[int]]) {
		units := Set[int]{unit: true}
		for _, guess := range guesses {
			if !o.Brings(guess) {
				units[guess] = false
			}
		}
		return units, o.request
	}
	go func() { result <- o.Get(ctx, unit, here, plan) }()
	synctest.Wait()
	return result
}

func simulate(t *testing.T, want [][]int, test func(*testing.T, *origin)) {
	synctest.Test(t, func(t *testing.T) {
		o := &origin{bad: 9, here: map[int]bool{}}
		test(t, o)
		if o.Close(); !slices.EqualFunc(o.requests, want, slices.Equal) {
			t.Errorf("the requests were %v, want %v", o.requests, want)
		}
	})
}

func TestReadersShareRequestsAndWaitOnlyForTheirOwnUnit(t *testing.T) {
	simulate(t, [][]int{{1, 2, 3}, {4, 5}}, func(t *testing.T, o *origin) {
		began := time.Now()
		first, same, guessed, other := o.get(t.Context(), 1, 2, 3), o.get(t.Context(), 1), o.get(t.Context(), 2), o.get(t.Context(), 4, 3, 5)
		if err := errors.Join(<-first, <-same, <-guessed, <-other); err != nil || time.Since(began) != 2*time.Second {
			t.Errorf("after %v: %v", time.Since(began), err)
		}
	})
}

func TestOnlyAFailureOfTheUnitItselfIsShared(t *testing.T) {
	simulate(t, [][]int{{9, 2}, {2}}, func(t *testing.T, o *origin) {
		first, same, guessed := o.get(t.Context(), 9, 2), o.get(t.Context(), 9), o.get(t.Context(), 2)
		if !errors.Is(<-first, errBad) || !errors.Is(<-same, errBad) || <-guessed != nil {
			t.Error("exactly the readers of the bad unit must fail")
		}
	})
}

func TestReaderOutlivesTheCallerWhoseRequestItShared(t *testing.T) {
	simulate(t, [][]int{{1}, {1}}, func(t *testing.T, o *origin) {
		ctx, cancel := context.WithCancel(t.Context())
		prefetch, reader := o.get(ctx, 1), o.get(t.Context(), 1)
		if cancel(); !errors.Is(<-prefetch, context.Canceled) || <-reader != nil {
			t.Error("exactly the caller that gave up must fail")
		}
	})
}

func TestWaitingEndsWithTheLastReader(t *testing.T) {
	var r Scheduler[int, Set[int]]
	first, second := r.Enter(), r.Enter()
	served := r.served
	if first(); r.served == nil {
		t.Error("the second reader does not count")
	}
	second()
	if <-served; r.served != nil {
		t.Error("somebody is still waiting")
	}
}
