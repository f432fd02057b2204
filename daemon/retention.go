package daemon

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
)

// This file looks after the versions that are in use without being the current one.

const (
	retentionCheck = 15 * time.Second
	// bootAllowance is how long a fixed mount's version waits in the cache for that mount,
	// after the daemon has started.
	bootAllowance = 10 * time.Minute
)

func (d *daemon) watchRetention(ctx context.Context) {
	started, indexRead, expiries := time.Now(), time.Time{}, map[string]time.Time{}
	d.forgetUnmounted(expiries, started)
	for {
		before := indexRead
		select {
		case <-ctx.Done():
			return
		case <-d.indexRead:
			indexRead = time.Now()
		case <-time.After(retentionCheck):
		}
		d.forgetUnmounted(expiries, started)
		// A pinned or fixed mount has no sync that would tell what the mirror still has.
		due := d.config.Interval > 0 && time.Since(indexRead) > d.config.Interval
		if due && (len(d.followers()) == 0 || d.syncer.Status().Pinned) {
			_, _ = d.syncer.Offered(ctx)
			indexRead = time.Now()
		}
		for _, v := range d.allViews() {
			d.secureOpenFiles(ctx, v, indexRead.After(before))
		}
	}
}

// secureOpenFiles fetches what programs have open or mapped of the versions that are about
// to leave the mirror. Fresh says that an index has just been read.
func (d *daemon) secureOpenFiles(ctx context.Context, v *view, fresh bool) {
	for _, use := range v.fs.Uses() {
		lease, err := d.resume(use.Key)
		if err != nil {
			continue
		}
		// What a withdrawn version shares with later ones may still be there, so it gets one try.
		if availability := lease.Availability(); availability == delta.Leaving || availability == delta.Withdrawn && fresh {
			if err := lease.FetchFiles(ctx, v.fs.OpenFiles()[use.Key]...); err != nil && ctx.Err() == nil {
				d.trouble(fmt.Errorf("fetching the open files of version %s, which leaves the mirror: %w", lease.Version().Version, err), false)
			}
		}
		lease.Close()
	}
}

// forgetUnmounted lets go of the versions of fixed mounts that have ended, and that fstab
// does not bring back. It waits a little, since a shutdown unmounts too. Expiries has the
// time for each mount point that it has seen.
func (d *daemon) forgetUnmounted(expiries map[string]time.Time, started time.Time) {
	views := d.allViews()
	for dir := range d.syncer.Retained() {
		expiry, seen := expiries[dir]
		switch {
		case slices.ContainsFunc(views, func(v *view) bool { return v.Fixed() && v.Dir == dir }):
			expiries[dir] = time.Now().Add(2 * retentionCheck)
		case seen && time.Now().After(expiry), !seen && time.Since(started) > bootAllowance:
			if fixed, err := mountspec.ThisHost(d.log).FixesInFstab(dir); err == nil && !fixed {
				_ = d.syncer.Forget(dir) // The next check tries again.
			}
		}
	}
}
