package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta"
)

// hookTimeout bounds an --on-switch command.
const hookTimeout = 10 * time.Minute

// sync follows the mirror, and records how that went.
func (d *daemon) sync(ctx context.Context) (delta.Report, error) {
	report, err := d.update(ctx, d.syncer.Sync)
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
	before := d.mountedVersion()
	report, err := change(ctx)
	if err != nil && !errors.Is(err, delta.ErrTooOld) {
		return report, err
	}
	followed := make(chan error, 1)
	d.work.Go(func() { followed <- d.follow(d.life) })
	select {
	case <-ctx.Done():
		return delta.Report{}, context.Cause(ctx)
	case switchErr := <-followed:
		if switchErr != nil {
			return delta.Report{}, switchErr
		}
	}
	// The cache may have been ahead of the mount, when a switch was held back.
	report.Previous, report.Changed = before.Version, !sameContent(before, d.mountedVersion())
	if report.Changed && report.Route == "" {
		report.Route = d.syncer.Status().Route
	}
	return report, err
}

func (d *daemon) countSync(change int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.syncs += change
}

func (d *daemon) mountedVersion() delta.Version {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.mounted.Version()
}

// sameContent reports whether a and b are one generation.
func sameContent(a, b delta.Version) bool {
	return a.Version == b.Version && a.ID == b.ID && a.Fetched.Equal(b.Fetched)
}

// follow switches the mount to the cache's current version, once nothing holds it.
func (d *daemon) follow(ctx context.Context) error {
	current := d.syncer.Status().Current
	if sameContent(d.mountedVersion(), current) {
		return nil
	}
	if d.gate.holdCount() > 0 {
		d.log.Info(fmt.Sprintf("%s is ready, and waits for a hold on %s to end", label(current), d.config.Dir))
	}
	leave, err := d.gate.enterSwitch(ctx)
	if err != nil {
		return err
	}
	before := d.mountedVersion()
	switched, err := d.switchToCurrent()
	after := d.mountedVersion()
	leave()
	if switched {
		signal(d.switched)
		d.events.record(slog.LevelInfo, fmt.Sprintf("switched %s from %s to %s", d.config.Dir, before.Version, after.Version))
		d.runHook(ctx, before, after)
	}
	return err
}

func (d *daemon) switchToCurrent() (bool, error) {
	lease, err := d.syncer.Lease("")
	if err != nil {
		return false, err
	}
	if sameContent(d.mountedVersion(), lease.Version()) {
		lease.Close()
		return false, nil
	}
	// The filesystem closes its lease when it likes, so the daemon has one of its own.
	own := lease.Clone()
	if err := d.fs.Switch(lease.Snapshot(), lease.Close); err != nil {
		own.Close()
		return false, fmt.Errorf("switching %s to %s: %w", d.config.Dir, label(own.Version()), err)
	}
	d.mu.Lock()
	old := d.mounted
	d.mounted = own
	d.switches++
	d.mu.Unlock()
	old.Trim()
	old.Close()
	return true, nil
}

// leaseMounted returns a lease on the mounted version, which outlasts a switch.
func (d *daemon) leaseMounted() *delta.Lease {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.mounted.Clone()
}

// runHook runs the --on-switch command. Its failure does not undo the switch.
func (d *daemon) runHook(ctx context.Context, before, after delta.Version) {
	if d.config.OnSwitch == "" {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", d.config.OnSwitch)
	cmd.Env = append(os.Environ(), "DELTAFS_DIR="+d.config.Dir,
		"DELTAFS_VERSION="+plainWord(after.Version), "DELTAFS_OLD_VERSION="+plainWord(before.Version))
	cmd.WaitDelay = time.Second
	if out, err := cmd.CombinedOutput(); err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		d.log.Warn(fmt.Sprintf("the --on-switch command failed (%v): %.500s", err, strings.TrimSpace(string(out))))
	}
}
