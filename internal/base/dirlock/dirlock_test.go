package dirlock

import (
	"context"
	"errors"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestWhoWaitsForWhom(t *testing.T) {
	type locker func(context.Context, string) (Held, error)
	for name, c := range map[string]struct {
		first, second locker
		held, waited  time.Duration
		want          error
	}{
		"writer after writer":         {Exclusive, Exclusive, time.Second, 0, ErrBusy},
		"writer after sharer":         {Shared, Exclusive, time.Second, time.Second, nil},
		"writer after stopped sharer": {Shared, Exclusive, time.Hour, sharerWait, ErrBusy},
		"sharer after writer":         {Exclusive, Shared, 2 * sharerWait, 2 * sharerWait, nil},
		"sharer after sharer":         {Shared, Shared, time.Second, 0, nil},
	} {
		dir := t.TempDir()
		synctest.Test(t, func(t *testing.T) {
			first, err := c.first(t.Context(), dir)
			testenv.Check(t, err)
			defer first.Close()
			defer time.AfterFunc(c.held, func() { _ = first.Close() }).Stop()
			start := time.Now()
			second, err := c.second(t.Context(), dir)
			defer second.Close()
			if waited := time.Since(start).Round(time.Second); !errors.Is(err, c.want) || waited != c.waited {
				t.Errorf("%s: %v after %v", name, err, waited)
			}
		})
	}
}

func TestClosingUnlocksThoughAChildHasTheDescriptor(t *testing.T) {
	dir := t.TempDir()
	held, err := Exclusive(t.Context(), dir)
	testenv.Check(t, err)
	copied, err := syscall.Dup(int(held.Fd()))
	testenv.Check(t, errors.Join(err, held.Close()))
	defer syscall.Close(copied)
	again, err := Exclusive(t.Context(), dir)
	testenv.Check(t, err)
	testenv.Check(t, again.Close())
}
