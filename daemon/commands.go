package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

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
			result.Report, err = d.syncer.DryRun(ctx, c.AllowOlder)
			return result, err
		}
		result.Report, err = d.move(ctx, c)
		for _, v := range d.followers() {
			v.fs.MoveOn(c.peer.PID)
		}
		return result, err
	}
	return d.performOnMounted(ctx, c)
}

// move carries out a request that may change the current version.
func (d *daemon) move(ctx context.Context, c *call) (report delta.Report, err error) {
	mounted := d.versionOf(c.view).Version
	switch c.Op {
	case control.OpSync:
		return d.sync(ctx, d.syncer.Sync)
	case control.OpRewind:
		return d.sync(ctx, d.syncer.Rewind)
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

func (d *daemon) performOnMounted(ctx context.Context, c *call) (result control.Result, err error) {
	request, lease := c.Request, d.leaseOf(c.view)
	defer lease.Close()
	switch request.Op {
	case control.OpPrefetch:
		err = lease.Prefetch(ctx, request.Paths...)
		result.Status = d.status(c)
	case control.OpVerify:
		result.Verification, err = lease.Verify(ctx, request.Repair)
		result.Status = d.status(c)
	case control.OpExport:
		if strings.HasPrefix(request.Export.Path+"/", c.view.where()+"/") {
			return result, fmt.Errorf("%s lies on the mount, which is read-only", request.Export.Path)
		}
		if control.PlaceOf(request.Export.Path) != request.ExportPlace {
			return result, fmt.Errorf("the daemon is in another mount namespace, where %s is another place: export from the source instead", request.Export.Path)
		}
		if request.Version != "" {
			if lease, err = d.syncer.Fetch(ctx, request.Version, delta.FetchOptions{}); err != nil {
				return result, err
			}
			defer lease.Close()
		}
		err = lease.Export(ctx, request.Export)
		result.Versions = []control.Version{{Version: lease.Version()}}
	default:
		err = fmt.Errorf("the daemon of %s is too old for %q; run deltafs reload on it", d.config.Dir, request.Op)
	}
	return result, err
}

func (d *daemon) status(c *call) control.Status {
	lease := d.leaseOf(c.view)
	defer lease.Close()
	version, cached, stats := lease.Version(), d.syncer.Status(), c.view.fs.Stats()
	have, total := lease.Progress()
	status := control.Status{
		Dir: c.view.where(), Source: fetch.Redact(d.config.Source), Cache: d.config.Cache, PID: os.Getpid(),
		Format: version.Format, Name: version.Name, Version: version.Version, ID: version.ID, Signer: version.Signer, Date: version.Date(),
		Complete: have == total, BytesPresent: have, BytesTotal: total,
		Pinned: cached.Pinned, LastSync: cached.Checked, Mirror: cached.Mirror, Expires: cached.Expires,
		Route: cached.Route, BytesFetched: cached.Fetched, BytesReused: cached.Reused,
		KernelRequests: stats.Requests, KernelInvalidations: stats.Invalidations,
		KeeperPID: d.inherited.KeeperPID, Restarts: d.inherited.Restarts, LastRestart: d.inherited.LastFailure,
		Reloads: d.inherited.Reloads, Stopped: d.life.Err() != nil,
	}
	status.Fixed, status.Availability = c.view.Fixed(), lease.Availability()
	status.TotalFetched, status.NetworkWaitSeconds, status.FailedReads = cached.TotalFetched, cached.Waited.Seconds(), c.view.failedReads.Load()
	if offered, known := lease.Offered(); known {
		status.Offered = &offered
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
	status.LastError = d.troubles.last()
	d.mu.Lock()
	defer d.mu.Unlock()
	status.Syncing, status.NextSync, status.Switches = d.syncs > 0, d.nextSync, d.memo.Switches
	if status.Stopped || status.Fixed {
		status.NextSync = time.Time{}
	}
	if status.Fixed {
		status.Switches = 0
	}
	return status
}

// versions merges what is kept with what the mirror offers, oldest first.
func (d *daemon) versions(ctx context.Context, c *call) []control.Version {
	offered, err := d.syncer.Offered(ctx)
	if err != nil {
		if c.guest != nil {
			err = errWithheld
		}
		NewLogger(func(n control.Notice) { c.SendEvent(control.Reply{Notice: &n}) }).Warn(fmt.Sprintf("showing only the versions kept: %v", err))
	}
	var rows []control.Version
	for _, v := range offered {
		rows = append(rows, control.Version{Version: v, Offered: true})
	}
	mounted, next := d.versionOf(c.view), 0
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

var errNothingBefore = errors.New("name the two to compare")

func (d *daemon) diff(ctx context.Context, c *call) error {
	newVersion := cmp.Or(c.Version, d.versionOf(c.view).Version)
	oldVersion := c.OldVersion
	if oldVersion == "" {
		kept := d.syncer.Kept()
		i := slices.IndexFunc(kept, func(v delta.Version) bool { return v.Version == newVersion })
		if i <= 0 {
			return fmt.Errorf("no version before %s is kept; %w", newVersion, errNothingBefore)
		}
		oldVersion = kept[i-1].Version
	}
	var sides []snapshot.Snapshot
	for _, version := range []string{oldVersion, newVersion} {
		lease, err := d.syncer.Lease(version)
		if err != nil {
			return err
		}
		defer lease.Close()
		sides = append(sides, lease.Snapshot())
	}
	send := func(difference delta.Difference) error { return c.Send(control.Reply{Change: &difference}) }
	opts := delta.DiffOptions{Paths: c.Paths, Patch: c.Patch}
	if c.guest != nil {
		return c.guest.compare(ctx, sides[0], sides[1], opts, send)
	}
	return delta.Compare(sides[0], sides[1], opts, send)
}
