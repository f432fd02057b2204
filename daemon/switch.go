package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fusefs/engine"
)

// sync carries out a request for a sync, and records how that went.
func (d *daemon) sync(ctx context.Context, request control.Request) (delta.Report, error) {
	report, err := d.update(ctx, func(ctx context.Context) (delta.Report, error) {
		result, err := Perform(ctx, d.syncer, request, nil)
		return result.Report, err
	})
	if ctx.Err() != nil {
		return report, err
	}
	// A sync that finds nothing new has not mended what a reader just missed.
	if err != nil || report.Changed || !d.troubles.missedLately() {
		d.troubles.set(err)
	}
	if err != nil {
		d.events.record(slog.LevelError, fmt.Sprintf("%s: %v", d.config.Dir, err))
	}
	return report, err
}

// update changes the cache's current version, and then the mount's. Once the change
// is committed, ending ctx ends only the waiting: the switch and its hook still follow.
func (d *daemon) update(ctx context.Context, change func(context.Context) (delta.Report, error)) (delta.Report, error) {
	d.countSync(1)
	defer d.countSync(-1)
	before := d.versionOf(nil)
	report, err := change(ctx)
	if err != nil && !errors.Is(err, delta.ErrTooOld) {
		return report, err
	}
	followed := make(chan error, 1)
	d.work.Go(func() {
		err := d.follow(d.life)
		if err != nil && d.life.Err() == nil { // A command that fails leaves no pin behind, and no mount ahead of the others.
			before := d.syncer.Status().Current
			if err = errors.Join(err, d.syncer.Undo(d.life, report)); !sameContent(before, d.syncer.Status().Current) {
				err = errors.Join(err, d.follow(d.life))
			}
		}
		signal(d.indexRead)
		followed <- err
	})
	select {
	case <-ctx.Done():
		return delta.Report{}, context.Cause(ctx)
	case switchErr := <-followed:
		if switchErr != nil {
			return delta.Report{}, switchErr
		}
	}
	// The cache may have been ahead of the mount, after a switch that failed.
	report.Previous, report.Changed = before.Version, !sameContent(before, d.versionOf(nil))
	if report.Changed && report.Route == "" {
		report.Route = d.syncer.Status().Route
	}
	return report, err
}

func (d *daemon) countSync(change int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.syncs += change
	d.keeper.Updating(d.syncs > 0)
}

// sameContent reports whether a and b are one generation.
func sameContent(a, b delta.Version) bool { return identityOf(a) == identityOf(b) }

func identityOf(v delta.Version) string {
	return fmt.Sprintf("%q %q %d", v.Version, v.ID, v.Fetched.UnixNano())
}

// catchUp finishes what a predecessor may have left: a switch, or its announcement.
func (d *daemon) catchUp(ctx context.Context) {
	d.announce(ctx)
	if current := d.syncer.Status().Current; current.Version == "" || len(d.behind(current)) == 0 {
		return
	}
	d.countSync(1)
	defer d.countSync(-1)
	if err := d.follow(ctx); err != nil && ctx.Err() == nil {
		d.trouble(err, false)
	}
}

// follow switches the views to the cache's current version.
func (d *daemon) follow(ctx context.Context) error {
	if len(d.behind(d.syncer.Status().Current)) == 0 || ctx.Err() != nil {
		return context.Cause(ctx)
	}
	d.switching.Lock()
	err := d.switchToCurrent()
	d.switching.Unlock()
	d.announce(ctx)
	return err
}

func (d *daemon) switchToCurrent() error {
	lease, err := d.syncer.Lease("")
	if err != nil {
		return err
	}
	defer lease.Close()
	for _, v := range d.behind(lease.Version()) {
		err = errors.Join(err, d.switchView(v, lease))
	}
	return err
}

func (d *daemon) switchView(v *view, next *delta.Lease) error {
	inner := v.entry.Inner(os.Getpid())
	err := v.fs.Switch(d.generationOf(next.Clone()))
	d.reportDetached(v, inner)
	if err != nil && !errors.Is(err, engine.ErrUnmounted) {
		return fmt.Errorf("switching %s to %s: %w", v.entry.Dir, label(next.Version()), err)
	}
	d.mu.Lock()
	old := v.lease
	if old != nil { // Or else the mount has ended meanwhile.
		v.lease = next.Clone()
	}
	d.mu.Unlock()
	if old != nil {
		old.Trim()
		old.Close()
	}
	return nil
}

// reportDetached names the mounts within the tree that a switch has cost. The kernel
// detaches one whose name is invalidated, and offers no way to keep it.
func (d *daemon) reportDetached(v *view, before map[string]string) {
	if len(before) == 0 {
		return
	}
	after := v.entry.Inner(os.Getpid())
	for dir := range before {
		if after[dir] == "" {
			d.log.Warn(fmt.Sprintf("the switch detached the mount on %s, since that path changed; mount it again", dir))
		}
	}
}
