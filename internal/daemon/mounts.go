package daemon

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/daemon/keeper"
	"github.com/deltafs/deltafs/internal/fuse/engine"
	"github.com/deltafs/deltafs/internal/fuse/scout"
	"github.com/deltafs/deltafs/internal/host/mounttable"
)

// mount is one connection to the kernel. A daemon has several only while a mount that
// has left its mount point is still in use, and switches them all.
type mount struct {
	entry mounttable.Mount
	fs    *engine.FS
	// The rest is guarded by daemon.mu. Lease is on the version that it shows.
	lease *delta.Lease
	ended bool
}

// memo is what a server tells its successors, beside what the cache and the kernel know.
type memo struct {
	Switches int64
	// Announced is the last version that the log and --on-switch were told of.
	Announced delta.Version
}

// takeOver serves the mounts of the previous server. It comes before any sync, which
// would remove the old generations that their open files need.
func (d *daemon) takeOver() error {
	_ = json.Unmarshal(d.inherited.Memo, &d.memo) // There is none at first.
	d.localImages.inherit(d.inherited.Kept)
	d.inheritHolds()
	for _, kept := range d.inherited.Mounts {
		if err := d.serveMount(kept, nil); err != nil {
			return err
		}
	}
	d.localImages.dropUnused()
	return nil
}

// addMount mounts the version of lease, which it closes in the end.
func (d *daemon) addMount(ctx context.Context, lease *delta.Lease) error {
	version := lease.Version()
	kept, err := d.keeper.Mount(ctx)
	if err != nil {
		lease.Close()
		return err
	}
	d.mu.Lock()
	d.remember(memo{Announced: version})
	d.mu.Unlock()
	if err = d.serveMount(kept, lease); err == nil {
		d.events.record(slog.LevelInfo, fmt.Sprintf("mounted %s on %s", label(version), d.config.Dir))
	}
	return err
}

// serveMount answers the kernel and commands. First is nil unless the mount is new.
func (d *daemon) serveMount(kept *keeper.Mount, first *delta.Lease) error {
	link, err := kept.Inherit()
	if err != nil {
		return err
	}
	opts := engine.Options{Open: d.reopen, OnError: func(err error) { d.trouble(err, false) }}
	opts.StartScout = func() (engine.Scout, error) { return scout.Start(kept.Entry.Dir, kept.Entry.Device) }
	if first != nil {
		opts.First = d.generationOf(first)
	}
	m := &mount{entry: kept.Entry}
	if m.fs, err = link.Serve(opts); err != nil {
		return err
	}
	if m.lease, err = d.resume(m.fs.Current()); err != nil {
		return err
	}
	listeners, err := kept.Listen()
	if err != nil {
		return err
	}
	d.mu.Lock()
	d.mounts = append(d.mounts, m)
	d.mu.Unlock()
	d.forgetEndedMounts()
	for _, listener := range listeners {
		d.work.Go(func() { d.accept(m, listener) })
	}
	d.serving.Go(func() {
		<-m.fs.Done()
		for _, listener := range listeners {
			_ = listener.Close()
		}
		d.keeper.Ended(kept)
		d.mu.Lock()
		m.ended = true
		d.mu.Unlock()
		d.forgetEndedMounts()
	})
	return nil
}

// generationOf hands lease to the filesystem, which closes it when it likes.
func (d *daemon) generationOf(lease *delta.Lease) engine.Generation {
	token := lease.Token()
	release := d.localImages.use(token, lease)
	return engine.Generation{Key: token, Identity: identityOf(lease.Version()), Arrived: lease.Version().Fetched, Snapshot: lease.Snapshot(), Release: func() {
		release()
		lease.Close()
	}}
}

func (d *daemon) resume(token string) (*delta.Lease, error) {
	return d.syncer.Resume(token, d.localImages.file(token))
}

func (d *daemon) reopen(token string) (engine.Generation, error) {
	lease, err := d.resume(token)
	if err != nil {
		return engine.Generation{}, err
	}
	return d.generationOf(lease), nil
}

// forgetEndedMounts spares the last, so that there is always a version to report.
func (d *daemon) forgetEndedMounts() {
	var leases []*delta.Lease
	d.mu.Lock()
	left := len(d.mounts)
	d.mounts = slices.DeleteFunc(d.mounts, func(m *mount) bool {
		if !m.ended || left == 1 {
			return false
		}
		leases, m.lease, left = append(leases, m.lease), nil, left-1
		return true
	})
	d.mu.Unlock()
	for _, lease := range leases {
		lease.Close()
	}
}

func (d *daemon) allMounts() []*mount {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.mounts)
}

// leaseMounted returns a lease on the version of the newest mount, which outlasts a switch.
func (d *daemon) leaseMounted() *delta.Lease {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.mounts[len(d.mounts)-1].lease.Clone()
}

func (d *daemon) mountedVersion() delta.Version {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.mounts[len(d.mounts)-1].lease.Version()
}

// behind returns the mounts that do not show v.
func (d *daemon) behind(v delta.Version) []*mount {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(d.mounts), func(m *mount) bool { return sameContent(m.lease.Version(), v) })
}

// kernelRequests counts the requests that the kernel did not answer from its caches.
func (d *daemon) kernelRequests() (count uint64) {
	for _, m := range d.allMounts() {
		count += m.fs.Stats().Requests
	}
	return count
}

// remember replaces the memo. The caller has mu.
func (d *daemon) remember(m memo) {
	d.memo = m
	if encoded, err := json.Marshal(m); err == nil {
		d.keeper.Remember(encoded)
	}
}

// where returns the place that shows m now, or else the one that it was mounted on.
func (m *mount) where() string {
	if now, ok := m.entry.Now(); ok {
		return now.Dir
	}
	if views := m.entry.Views(); len(views) > 0 {
		return views[0].Dir
	}
	return m.entry.Dir
}

// onItsMountPoint reports whether m is still where it was mounted.
func (m *mount) onItsMountPoint() bool {
	now, ok := m.entry.Now()
	return ok && now.Dir == m.entry.Dir
}
