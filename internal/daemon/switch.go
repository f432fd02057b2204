package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta"
)

// hookTimeout bounds an --on-switch command.
const hookTimeout = 10 * time.Minute

// gate admits any number of holds or one switch. Unlike with a read-write lock, a
// waiting switch does not keep new holds out, so holds can nest.
type gate struct {
	mu        sync.Mutex
	holds     int
	switching bool
	changed   chan struct{}
}

// when waits until try, which runs under the lock, succeeds.
func (g *gate) when(ctx context.Context, try func() bool) error {
	for {
		g.mu.Lock()
		if g.changed == nil {
			g.changed = make(chan struct{})
		}
		ok, changed := try(), g.changed
		g.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (g *gate) leave(undo func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	undo()
	close(g.changed)
	g.changed = make(chan struct{})
}

func (g *gate) hold(ctx context.Context) (release func(), err error) {
	return func() { g.leave(func() { g.holds-- }) }, g.when(ctx, func() bool {
		if !g.switching {
			g.holds++
		}
		return !g.switching
	})
}

func (g *gate) enterSwitch(ctx context.Context) (leave func(), err error) {
	return func() { g.leave(func() { g.switching = false }) }, g.when(ctx, func() bool {
		free := g.holds == 0 && !g.switching
		g.switching = g.switching || free
		return free
	})
}

func (g *gate) holdCount() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.holds
}

// update changes the cache's current version, and then the mount's.
func (d *daemon) update(ctx context.Context, change func(context.Context) (delta.Report, error)) (delta.Report, error) {
	d.countSync(1)
	defer d.countSync(-1)
	before := d.mountedVersion()
	report, err := change(ctx)
	if err == nil || errors.Is(err, delta.ErrTooOld) {
		if switchErr := d.follow(ctx); switchErr != nil {
			report, err = delta.Report{}, switchErr
		} else if !sameContent(before, d.mountedVersion()) && !report.Changed {
			// An earlier update was committed, and its switch held back.
			report.Changed, report.Previous, report.Route = true, before.Version, d.syncer.Status().Route
		}
	}
	// A sync that finds nothing new has not cured a miss, whose reason must stay.
	if ctx.Err() == nil && (err != nil || report.Changed || !d.missedLately()) {
		d.setError(err)
	}
	if err != nil && ctx.Err() == nil {
		d.events.record(slog.LevelError, fmt.Sprintf("%s: %v", d.config.Dir, err))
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
