package daemon

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/daemon/keeper"
	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fusefs/engine"
	"github.com/deltafs/deltafs/fusefs/scout"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// view is one mount of the repository, and so one connection to the kernel. It follows
// the current version unless it is fixed. One that has left its mount point is served,
// and switched, for as long as it is in use.
type view struct {
	viewSettings
	entry mounttable.Mount
	fs    *engine.FS
	// failedReads counts the requests that were answered with EIO.
	failedReads atomic.Int64
	// The rest is guarded by daemon.mu. Lease is on the version that it shows.
	lease *delta.Lease
	ended bool
}

// memo is what a server tells its successors, beside what the cache and the kernel know.
type memo struct {
	Switches int64
	// Announced is the last version that the log and --on-switch were told of.
	Announced delta.Version
	// Views goes by device.
	Views map[string]viewMemo
}

// viewSettings are those of one mount.
type viewSettings struct {
	mountspec.View
	Recipe mountspec.Recipe
	// Lazy and Prefetch count for a fixed mount. The others go by the repository's settings.
	Lazy, Prefetch bool
}

type viewMemo struct {
	viewSettings
	Programs json.RawMessage `json:",omitempty"`
}

func memoOf(state keeper.State) (m memo) {
	_ = json.Unmarshal(state.Memo, rawpath.JSON(&m)) // There is none at first.
	if m.Views == nil {
		m.Views = map[string]viewMemo{}
	}
	return m
}

// viewOf returns the settings of an earlier server's mount. Those of the repository's own
// mount point may have been read afresh.
func (m memo) viewOf(kept *keeper.Mount, s Settings) viewSettings {
	known, ok := m.Views[kept.Entry.Device]
	if !ok || known.Dir == s.Config.Dir && known.Version == s.Config.Version {
		return s.view()
	}
	return known.viewSettings
}

// remember passes the memo to the keeper. The caller has mu.
func (d *daemon) remember() {
	if encoded, err := json.Marshal(rawpath.JSON(d.memo)); err == nil {
		d.keeper.Remember(encoded)
	}
}

// takeOver serves the mounts of the previous server. It comes before any sync, which
// would remove the old generations that their programs and open files need.
func (d *daemon) takeOver(settings Settings) error {
	inherited := memoOf(d.inherited)
	d.memo = inherited
	d.memo.Views = maps.Clone(inherited.Views) // The views that are served first change it meanwhile.
	d.localImages.inherit(d.inherited.Kept)
	for _, kept := range d.inherited.Mounts {
		if err := d.serveView(kept, viewMemo{inherited.viewOf(kept, settings), inherited.Views[kept.Entry.Device].Programs}, nil); err != nil {
			return err
		}
	}
	d.localImages.dropUnused()
	close(d.takenOver)
	return nil
}

// addView mounts the version of lease, which it closes in the end.
func (d *daemon) addView(ctx context.Context, spec viewSettings, lease *delta.Lease) error {
	defer lease.Close()
	kept, err := d.keeper.Mount(ctx)
	if err != nil {
		return err
	}
	if d.mu.Lock(); !spec.Fixed() && !slices.ContainsFunc(d.views, (*view).followsInPlace) {
		d.memo.Announced, d.memo.Switches = lease.Version(), 0
	}
	d.mu.Unlock()
	if err = d.serveView(kept, viewMemo{viewSettings: spec}, lease.Clone()); err == nil && spec.Fixed() {
		err = lease.Retain(spec.Dir)
	}
	if err == nil {
		d.events.record(slog.LevelInfo, fmt.Sprintf("mounted %s on %s", label(lease.Version()), spec.Dir))
	}
	return err
}

// Reading ahead by several requests lets all processors work on one large file. On a lazy
// mount it would fetch what nobody reads, so there the kernel's default stays. In KiB.
const eagerReadAhead, lazyReadAhead = 512, 128

// serveView answers the kernel and commands. First is nil unless the mount is new.
func (d *daemon) serveView(kept *keeper.Mount, known viewMemo, first *delta.Lease) error {
	link, err := kept.Inherit()
	if err != nil {
		return err
	}
	v := &view{viewSettings: known.viewSettings, entry: kept.Entry}
	failed := func(err error) {
		v.failedReads.Add(1)
		d.trouble(err, false)
	}
	opts := engine.Options{Open: d.reopen, OnError: failed, Programs: d.programOptions(v, known.Programs)}
	opts.StartScout = func() (engine.Scout, error) { return scout.Start(kept.Entry.Dir, kept.Entry.Device) }
	if first != nil {
		opts.First = d.generationOf(first)
	}
	opts.Programs.Remember(known.Programs)
	if v.fs, err = link.Serve(opts); err != nil {
		return err
	}
	if v.lease, err = d.resume(v.fs.Current()); err != nil {
		return err
	}
	readAhead := eagerReadAhead
	if have, total := v.lease.Progress(); have < total || d.config.SyncerOptions().Lazy {
		readAhead = lazyReadAhead
	}
	_ = kept.Entry.SetReadAhead(readAhead) // Without it, large files are only slower.
	listeners, err := kept.Listen()
	if err != nil {
		return err
	}
	d.mu.Lock()
	d.views = append(d.views, v)
	d.mu.Unlock()
	d.forgetEndedViews()
	for _, listener := range listeners {
		d.work.Go(func() {
			<-d.takenOver
			d.accept(v, listener)
		})
	}
	d.serving.Go(func() {
		<-v.fs.Done()
		for _, listener := range listeners {
			_ = listener.Close()
		}
		d.keeper.Ended(kept)
		d.mu.Lock()
		v.ended = true
		delete(d.memo.Views, v.entry.Device)
		d.mu.Unlock()
		d.forgetEndedViews()
	})
	return nil
}

// generationOf hands lease to the filesystem, which closes it when it likes.
func (d *daemon) generationOf(lease *delta.Lease) engine.Generation {
	token, version := lease.Token(), lease.Version()
	release := d.localImages.use(token, lease)
	return engine.Generation{Key: token, Identity: identityOf(version), Arrived: version.Fetched, Snapshot: lease.Snapshot(), Release: func() {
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

// forgetEndedViews spares the last, so that there is always a version to report.
func (d *daemon) forgetEndedViews() {
	var leases []*delta.Lease
	d.mu.Lock()
	left := len(d.views)
	d.views = slices.DeleteFunc(d.views, func(v *view) bool {
		if !v.ended || left == 1 {
			return false
		}
		leases, v.lease, left = append(leases, v.lease), nil, left-1
		return true
	})
	d.mu.Unlock()
	for _, lease := range leases {
		lease.Close()
	}
}

func (d *daemon) allViews() []*view {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.views)
}

// followers returns the views that are not fixed.
func (d *daemon) followers() []*view { return slices.DeleteFunc(d.allViews(), (*view).Fixed) }

// shown returns the lease of v. For nil, or a view that is forgotten, it is that of the
// newest view that follows, or else of the newest. The caller has mu.
func (d *daemon) shown(v *view) *delta.Lease {
	if v != nil && v.lease != nil {
		return v.lease
	}
	for _, v := range slices.Backward(d.views) {
		if !v.Fixed() {
			return v.lease
		}
	}
	return d.views[len(d.views)-1].lease
}

// leaseOf returns a lease on the version that [daemon.shown] gives, which outlasts a switch.
func (d *daemon) leaseOf(v *view) *delta.Lease {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.shown(v).Clone()
}

func (d *daemon) versionOf(v *view) delta.Version {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.shown(v).Version()
}

// behind returns the views that should show a version, and do not.
func (d *daemon) behind(version delta.Version) []*view {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(d.views), func(v *view) bool { return v.Fixed() || sameContent(v.lease.Version(), version) })
}

// kernelRequests counts the requests that the kernel did not answer from its caches.
func (d *daemon) kernelRequests() (count uint64) {
	for _, v := range d.allViews() {
		count += v.fs.Stats().Requests
	}
	return count
}

// where returns the place that shows v now, or else the one that it was mounted on.
func (v *view) where() string {
	if now, ok := v.entry.Now(); ok {
		return now.Dir
	}
	if places := v.entry.Places(); len(places) > 0 {
		return places[0].Dir
	}
	return v.entry.Dir
}

func (v *view) inPlace() bool { return v.entry.InPlace() }

func (v *view) followsInPlace() bool { return !v.Fixed() && v.inPlace() }
