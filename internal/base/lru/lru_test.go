package lru

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

func newCache(values int64) *Cache[int, int] {
	return New[int](values*(1000+entryOverhead), func(size int) int { return size })
}

func kilobyte() (int, error) { return 1000, nil }

func TestLeastRecentlyUsedGoesFirst(t *testing.T) {
	c := newCache(2)
	for _, key := range []int{1, 2, 1, 3} {
		_, _ = c.Get(key, kilobyte)
	}
	_, _ = c.Get(4, func() (int, error) { return 1 << 20, nil })
	for key, want := range map[int]bool{1: true, 2: false, 3: true, 4: false} {
		if c.Contains(key) != want {
			t.Errorf("key %d: cached is %v", key, !want)
		}
	}
	c.Clear()
	if c.Bytes() != 0 || c.Contains(1) {
		t.Error("Clear left something")
	}
}

func TestMissesShareOneLoadAndForgetItsError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, failure, release := newCache(2), errors.New("offline"), make(chan struct{})
		var loads atomic.Int32
		var group sync.WaitGroup
		for range 8 {
			group.Go(func() {
				_, err := c.Get(1, func() (int, error) { loads.Add(1); <-release; return 0, failure })
				if !errors.Is(err, failure) {
					t.Errorf("got %v", err)
				}
			})
		}
		synctest.Wait()
		close(release)
		group.Wait()
		if value, err := c.Get(1, kilobyte); loads.Load() != 1 || value != 1000 || err != nil {
			t.Errorf("%d loads, then %d, %v", loads.Load(), value, err)
		}
	})
}

func TestHitAllocatesNothing(t *testing.T) {
	c, size := newCache(2), 5
	if n := testing.AllocsPerRun(100, func() { _, _ = c.Get(1, func() (int, error) { return size, nil }) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestBorrowIfLoadedNeverLoadsAndHoldsTheValue(t *testing.T) {
	recycled, borrowed := 0, 0
	c := NewRecycling[int](1<<20, func(int) int { return 0 }, func(int) { recycled++ })
	c.BorrowIfLoaded(1, func(int) { t.Error("an absent value was lent") })
	_ = c.Borrow(1, func() (int, error) {
		c.BorrowIfLoaded(1, func(int) { t.Error("a value was lent while it was loading") })
		return 7, nil
	}, func(int) {})
	c.BorrowIfLoaded(1, func(value int) {
		c.Clear()
		borrowed = value + recycled
	})
	if borrowed != 7 || recycled != 1 {
		t.Errorf("borrowed %d, and recycled %d values", borrowed, recycled)
	}
}

func TestValueIsRecycledOnlyOnceReturned(t *testing.T) {
	var recycled []int
	c := NewRecycling[int](entryOverhead, func(int) int { return 0 }, func(v int) { recycled = append(recycled, v) })
	borrow := func(key int, read func(int)) {
		if err := c.Borrow(key, func() (int, error) { return key, nil }, read); err != nil {
			t.Fatal(err)
		}
	}
	borrow(1, func(int) {
		borrow(2, func(int) {}) // This pushes 1 out.
		if len(recycled) != 0 {
			t.Errorf("%v went while borrowed or cached", recycled)
		}
	})
	if c.Clear(); len(recycled) != 2 || recycled[0] != 1 || recycled[1] != 2 {
		t.Errorf("recycled %v", recycled)
	}
}
