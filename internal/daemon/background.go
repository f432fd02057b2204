package daemon

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime/debug"
	"time"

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

// schedule syncs when that is due, and when a reader finds the mirror has moved on.
func (d *daemon) schedule(ctx context.Context, fresh bool) {
	interval, checked := d.config.Interval, d.syncer.Status().Checked
	due := checked.Add(syncDelay(interval, 0))
	if fresh || checked.After(time.Now()) {
		due = time.Now().Add(syncDelay(interval, 0))
	}
	for failures := 0; d.sleepUntil(ctx, due); {
		failures++
		if _, err := d.sync(ctx); err == nil || errors.Is(err, delta.ErrTooOld) {
			failures = 0
		}
		due = time.Now().Add(syncDelay(interval, failures))
	}
}

// sleepUntil waits for the next sync, and reports false when there will be none.
func (d *daemon) sleepUntil(ctx context.Context, due time.Time) bool {
	if due = due.Round(0); d.config.Interval == 0 {
		due = time.Time{}
	}
	d.mu.Lock()
	d.nextSync = due
	d.mu.Unlock()
	start := time.Now()
	for due.IsZero() || time.Now().Before(due) {
		wait := clockCheck
		if !due.IsZero() {
			wait = min(wait, time.Until(due))
		}
		select {
		case <-ctx.Done():
			return false
		case <-d.stale:
			return sleep(ctx, staleSpacing-time.Since(start))
		case <-time.After(wait):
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

// prefetch fills the mounted version, and starts over after each switch.
func (d *daemon) prefetch(ctx context.Context) {
	for ctx.Err() == nil {
		filling, cancel := context.WithCancel(ctx)
		done := make(chan struct{})
		go func() {
			defer close(done)
			d.fill(filling)
		}()
		select {
		case <-ctx.Done():
		case <-d.switched:
		}
		cancel()
		<-done
	}
}

func (d *daemon) fill(ctx context.Context) {
	lease := d.leaseMounted()
	defer lease.Close()
	for wait := time.Second; ; wait = min(2*wait, maxFillRetry) {
		err := lease.Prefetch(ctx)
		if err == nil || ctx.Err() != nil {
			return
		}
		if d.trouble(err, false); !sleep(ctx, wait) {
			return
		}
	}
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
		now := activity{d.fs.Stats().Requests, d.syncer.Status().Checked}
		if now == last && now != trimmed {
			lease := d.leaseMounted()
			lease.Trim()
			lease.Close()
			debug.FreeOSMemory()
			debug.FreeOSMemory() // Pooled buffers outlive one collection.
			trimmed = now
		}
		last = now
	}
}
