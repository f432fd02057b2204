package daemon

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime/debug"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
)

const (
	firstRetry = 30 * time.Second
	// staleSpacing keeps a run of failing reads from becoming a run of syncs.
	staleSpacing = 2 * time.Second
	// clockCheck bounds a sleep, since timers stand still while a machine is suspended.
	clockCheck   = time.Minute
	idleAfter    = 10 * time.Second
	maxFillRetry = 10 * time.Minute
)

// syncDelay returns the time to the next sync after so many failures in a row. It
// varies by a tenth either way, so that a fleet does not arrive at once.
func syncDelay(interval time.Duration, failures int) time.Duration {
	delay := interval
	if failures > 0 {
		delay = min(interval, firstRetry<<min(failures-1, 20))
	}
	return delay - delay/10 + rand.N(delay/5+1)
}

// schedule syncs when that is due, and when a reader finds the mirror has moved on. It
// ends with the last view that follows.
func (d *daemon) schedule(ctx context.Context, synced bool) {
	interval := d.config.Interval
	delay := syncDelay(interval, 0)
	if !synced {
		delay = remainder(delay, d.syncer.Status().LastSync)
	}
	for failures := 0; d.waitForSync(ctx, delay) && len(d.followers()) > 0; {
		failures++
		if _, err := d.sync(ctx, control.Request{Op: control.OpSync}); err == nil || errors.Is(err, delta.ErrTooOld) {
			failures = 0
		}
		delay = syncDelay(interval, failures)
	}
}

// remainder returns what is left of a delay that began at the last check. A check that
// lies in the future was made under a wrong clock, so it may be long ago.
func remainder(delay time.Duration, checked time.Time) time.Duration {
	if passed := time.Since(checked); passed >= 0 {
		return max(delay-passed, 0)
	}
	return 0
}

// uptime runs on while the machine is suspended, and ignores changes of the wall clock.
func uptime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // Every supported kernel has this clock.
	return time.Duration(now.Nano())
}

// waitForSync waits for the next sync, and reports false when there will be none.
func (d *daemon) waitForSync(ctx context.Context, delay time.Duration) bool {
	start := uptime()
	for left := delay; left > 0 || d.config.Interval == 0; left = delay - (uptime() - start) {
		var wake <-chan time.Time
		if d.config.Interval > 0 {
			wake = time.After(min(left, clockCheck))
			d.mu.Lock()
			d.nextSync = time.Now().Add(left)
			d.mu.Unlock()
		}
		select {
		case <-ctx.Done():
			return false
		case <-d.stale:
			return sleep(ctx, staleSpacing-(uptime()-start))
		case <-wake:
		}
	}
	return ctx.Err() == nil
}

func sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
	return ctx.Err() == nil
}

// prefetch fills the version that the followers show, and starts over after each switch.
func (d *daemon) prefetch(ctx context.Context) {
	for ctx.Err() == nil {
		until(ctx, d.switched, func(ctx context.Context) { d.fill(ctx, nil) })
	}
}

// until lets work run until event comes or ctx ends, and returns no earlier.
func until(ctx context.Context, event <-chan struct{}, work func(context.Context)) {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	running.Go(func() { work(ctx) })
	select {
	case <-ctx.Done():
	case <-event:
	}
}

// fill completes the version of a fixed view, or for nil that of the followers, if their settings ask for it.
func (d *daemon) fill(ctx context.Context, fixed *view) {
	lease := d.leaseOf(fixed)
	defer lease.Close()
	lazy, prefetch, fetch := d.config.Lazy, d.config.Prefetch, func(ctx context.Context) error { return lease.Prefetch(ctx) }
	if fixed != nil {
		lazy, prefetch, fetch = fixed.Lazy, fixed.Prefetch, lease.Fill
	}
	if !prefetch && (lazy || !leftLazy(lease)) {
		return
	}
	for wait := time.Second; ; wait = min(2*wait, maxFillRetry) {
		err := fetch(ctx)
		if err == nil || ctx.Err() != nil {
			return
		}
		if d.trouble(err, false); !sleep(ctx, wait) {
			return
		}
	}
}

// leftLazy reports whether a version lacks what only a lazy mount would have left out.
func leftLazy(lease *delta.Lease) bool {
	have, total := lease.Progress()
	return have < total && !lease.Version().Format.OnDemand()
}

// trimWhenIdle gives memory back once a burst of reading or a sync has ended. What
// was read is in the kernel's cache by then.
func (d *daemon) trimWhenIdle(ctx context.Context) {
	type activity struct {
		requests uint64
		checked  time.Time
	}
	var last, trimmed activity
	for sleep(ctx, idleAfter) {
		now := activity{d.kernelRequests(), d.syncer.Status().LastSync}
		if now == last && now != trimmed {
			lease := d.leaseOf(nil)
			lease.Trim()
			lease.Close()
			debug.FreeOSMemory()
			debug.FreeOSMemory() // Pooled buffers outlive one collection.
			trimmed = now
		}
		last = now
	}
}
