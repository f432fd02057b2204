package daemon

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/snapshot"
)

func (d *daemon) perform(ctx context.Context, c *call) (result control.Result, err error) {
	switch c.Op {
	case control.OpStatus:
		return control.Result{Status: d.status(c)}, nil
	case control.OpDiff, control.OpDiffFiles:
		return result, d.diff(ctx, c)
	case control.OpVersions:
		return control.Result{Versions: d.versions(ctx, c)}, nil
	}
	if c.guest == nil { // The log may name any file.
		defer d.events.watch(c.SendEvent)()
	}
	switch c.Op {
	case control.OpHold:
		return result, d.hold(ctx, c)
	case control.OpSync, control.OpRewind, control.OpRollback, control.OpPin, control.OpUnpin, control.OpDryRun:
		if c.view.Fixed() {
			return result, fmt.Errorf("%s was mounted with --version, and stays on %s; mount it again for another", c.view.Dir, d.versionOf(c.view).Version)
		}
		if c.Op == control.OpDryRun {
			return Perform(ctx, d.syncer, c.Request, nil)
		}
		result.Report, err = d.move(ctx, c)
		for _, v := range d.followers() {
			v.fs.MoveOn(c.peer.PID)
		}
		return result, err
	case control.OpExport:
		return d.export(ctx, c)
	case control.OpPrefetch, control.OpVerify:
		lease := d.leaseOf(c.view)
		defer lease.Close()
		if c.Op == control.OpPrefetch {
			err = lease.Prefetch(ctx, c.Paths...)
		} else {
			result.Verification, err = lease.Verify(ctx, c.Repair)
		}
		result.Status = d.status(c)
		return result, err
	}
	return result, fmt.Errorf("the daemon of %s is too old for %q; run deltafs reload on it", d.config.Dir, c.Op)
}

// move carries out a request that may change the current version.
func (d *daemon) move(ctx context.Context, c *call) (report delta.Report, err error) {
	mounted := d.versionOf(c.view).Version
	switch c.Op {
	case control.OpSync, control.OpRewind:
		return d.sync(ctx, c.Request)
	case control.OpRollback:
		return d.update(ctx, func(ctx context.Context) (delta.Report, error) { return d.syncer.Rollback(ctx, mounted) })
	case control.OpPin:
		return d.update(ctx, func(ctx context.Context) (delta.Report, error) { return d.syncer.Pin(ctx, cmp.Or(c.Version, mounted)) })
	}
	if err = d.syncer.Unpin(ctx); err == nil && d.config.Interval > 0 {
		signal(d.stale)
	}
	return report, err
}

func (d *daemon) export(ctx context.Context, c *call) (control.Result, error) {
	switch path := c.Export.Path; {
	case strings.HasPrefix(path+"/", c.view.where()+"/"):
		return control.Result{}, fmt.Errorf("%s lies on the mount, which is read-only", path)
	case control.PlaceOf(path) != c.ExportPlace:
		return control.Result{}, fmt.Errorf("the daemon is in another mount namespace, where %s is another place: export from the source instead", path)
	case c.Version != "":
		return Perform(ctx, d.syncer, c.Request, nil)
	}
	return export(ctx, d.leaseOf(c.view), c.Export)
}

func (d *daemon) status(c *call) control.Status {
	lease := d.leaseOf(c.view)
	defer lease.Close()
	version, cached, stats := lease.Version(), d.syncer.Status(), c.view.fs.Stats()
	have, total := lease.Progress()
	status := control.Status{
		Dir: c.view.where(), Source: fetch.Redact(d.config.Source), Cache: d.config.Cache, PID: os.Getpid(),
		Format: version.Format, Name: version.Name, Version: version.Version, ID: version.ID, Signer: version.Signer, Date: version.Date(),
		Complete: have == total, BytesPresent: have, BytesTotal: total, Status: cached,
		KernelRequests: stats.Requests, KernelInvalidations: stats.Invalidations,
		KeeperPID: d.inherited.KeeperPID, Restarts: d.inherited.Restarts, LastRestart: d.inherited.LastFailure,
		Reloads: d.inherited.Reloads, Stopped: d.life.Err() != nil, FailedReads: c.view.failedReads.Load(),
		Fixed: c.view.Fixed(), Availability: lease.Availability(), Offered: lease.Offered(), LastError: d.troubles.last(),
	}
	if status.Fixed {
		status.Pinned = false
	} else if !sameContent(version, cached.Current) {
		status.Waiting = cached.Current.Version
	}
	for _, other := range d.allViews() {
		if other != c.view && other.inPlace() {
			status.SharedWith = append(status.SharedWith, other.Dir)
		}
	}
	d.describeUses(c, &status)
	status.CacheBytes, status.CacheSize = d.syncer.CacheUse()
	d.mu.Lock()
	defer d.mu.Unlock()
	if status.Syncing = d.syncs > 0; !status.Fixed {
		status.Switches = d.memo.Switches
	}
	if !status.Stopped && !status.Fixed {
		status.NextSync = d.nextSync
	}
	return status
}

// versions merges what is kept with what the mirror offers, oldest first.
func (d *daemon) versions(ctx context.Context, c *call) []control.Version {
	offered, err := Perform(ctx, d.syncer, c.Request, nil)
	if err != nil {
		if c.guest != nil {
			err = errWithheld
		}
		NewLogger(func(n control.Notice) { c.SendEvent(control.Reply{Notice: &n}) }).Warn(fmt.Sprintf("showing only the versions kept: %v", err))
	}
	rows, mounted, next := offered.Versions, d.versionOf(c.view), 0
	for _, v := range d.syncer.Kept() {
		row := control.Version{Version: v, Kept: true, Mounted: sameContent(v, mounted)}
		if i := slices.IndexFunc(rows, func(r control.Version) bool { return !r.Kept && r.Version.Version == v.Version }); i >= 0 {
			row.Offered = true
			rows[i], next = row, i+1
		} else {
			rows, next = slices.Insert(rows, next, row), next+1
		}
	}
	return rows
}

func (d *daemon) diff(ctx context.Context, c *call) error {
	send := func(difference delta.Difference) error { return c.Send(control.Reply{Change: &difference}) }
	return withBoth(c.OldVersion, cmp.Or(c.Version, d.versionOf(c.view).Version), d.syncer.Kept(), "kept", d.syncer.Lease, func(old, next snapshot.Snapshot) error {
		if c.guest != nil {
			return c.guest.compare(ctx, old, next, c.DiffOptions, send)
		}
		return delta.Compare(old, next, c.DiffOptions, send)
	})
}
