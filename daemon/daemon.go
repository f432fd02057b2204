// Package daemon is the process that serves the mounts of one repository. It joins a syncer
// to a filesystem for each: it syncs on a schedule and on command, and switches to what
// the syncer commits. It runs under a keeper, and may be replaced by another at any instant.
package daemon

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/memory"
	"github.com/deltafs/deltafs/daemon/keeper"
	"github.com/deltafs/deltafs/daemon/mountspec"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

// shedAfter is when a server gives back the memory that starting took.
const shedAfter = time.Second

// closeTimeout bounds the wait for work to end, once nothing is mounted.
const closeTimeout = 3 * time.Second

// daemon is a repository, and its views.
type daemon struct {
	config mountspec.Spec
	keeper *keeper.Client
	// inherited is the keeper's state as of this process's start.
	inherited keeper.State
	log       *slog.Logger
	events    *events
	syncer    *delta.Syncer
	// stale asks the scheduler for a sync, switched tells the prefetcher of a new version,
	// and indexRead has the versions in use checked against the mirror's.
	stale, switched, indexRead chan struct{}
	// takenOver is closed once all inherited mounts hold their versions. A sync before that could remove one.
	takenOver chan struct{}
	// switching admits one switch of all views.
	switching                sync.Mutex
	guestCalls, guestFetches allowance
	troubles                 troubles
	localImages              localImages
	// life ends when the mounts are stopped, or have all ended.
	life context.Context
	// serving counts the mounts, and work all else that uses the syncer.
	serving, work sync.WaitGroup

	mu sync.Mutex
	// views are oldest first. The last one stays, even when it has ended.
	views    []*view
	memo     memo
	syncs    int
	nextSync time.Time
}

// Serve is the process that a keeper starts. It returns when its mounts have ended,
// and has told the keeper of any error.
func Serve() error {
	k, err := keeper.Join()
	if err == nil {
		err = serve(k)
	}
	if err != nil && k != nil {
		k.Fail(err)
	}
	return err
}

func serve(k *keeper.Client) error {
	resumeGC := tuneRuntime()
	d := &daemon{keeper: k, events: &events{toKeeper: k.Report}, stale: make(chan struct{}, 1), switched: make(chan struct{}, 1), indexRead: make(chan struct{}, 1)}
	d.guestCalls, d.guestFetches = allowance{each: maxCallsPerGuest, all: maxGuestCalls}, allowance{each: maxGuestFetchesPerHour, all: math.MaxInt}
	d.log, d.localImages.keeper, d.takenOver = NewLogger(d.events.notice), k, make(chan struct{})
	settings, wanted, err := settingsFor(k, d.log)
	if err != nil {
		return err
	}
	encoded, err := json.Marshal(rawpath.JSON(settings))
	if err != nil {
		return err
	}
	ctx, state, err := k.TakeOver(encoded)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	d.config, d.inherited, d.life = settings.Config, state, ctx
	stopWatching := d.events.watch(func(event control.Reply) {
		if event.Progress != nil { // A command waits behind the keeper, which gets the log anyway.
			k.Report(event)
		}
	})
	synced, err := d.start(ctx, settings, wanted, resumeGC)
	if stopWatching(); err != nil {
		if len(state.Mounts) == 0 && d.syncer != nil {
			_ = d.syncer.Close()
		}
		return err
	}
	k.Ready()
	d.work.Go(func() { d.startBackground(ctx, synced) })
	time.AfterFunc(shedAfter, memory.Shed)
	d.serving.Wait()
	cancel()
	return d.close()
}

// start serves the mounts that there are, and makes the one that is wanted. It reports
// whether it has just synced.
func (d *daemon) start(ctx context.Context, settings, wanted Settings, resumeGC func()) (synced bool, err error) {
	opts := d.config.SyncerOptions()
	opts.Log, opts.OnTrouble, opts.Fetch.Progress = d.log, d.trouble, d.events.progress
	opts.Resuming = len(d.inherited.Mounts) > 0
	if d.syncer, err = delta.Open(opts); err != nil {
		return false, err
	}
	if err := d.takeOver(settings); err != nil {
		return false, err
	}
	time.AfterFunc(gcDelay, resumeGC)
	if d.keeper.Purpose == keeper.ToResume {
		d.troubles.set(d.syncer.CheckCurrent())
		return false, nil
	}
	// A mount with no interval changes only when asked, even to a version that suits new settings.
	if d.keeper.Purpose == keeper.ToReload && (d.config.Interval == 0 || len(d.followers()) == 0) {
		d.warnAtStart(d.syncer.CheckCurrent())
		return false, nil
	}
	var lease *delta.Lease
	if d.keeper.Purpose != keeper.ToReload && wanted.Config.Fixed() {
		lease, err = d.fixedVersion(ctx, wanted.Config)
	} else {
		lease, synced, err = d.firstVersion(ctx, wanted.Config.Dir)
	}
	if err != nil {
		return false, err
	}
	if d.keeper.Purpose == keeper.ToReload {
		lease.Close()
		return synced, nil
	}
	return synced, d.addView(ctx, wanted.view(), lease)
}

func (d *daemon) startBackground(ctx context.Context, synced bool) {
	if delay := d.inherited.BackgroundDelay; delay > 0 {
		d.trouble(fmt.Errorf("%s: %s, and not for the first time, so background syncs wait for %v", d.config.Dir, d.inherited.LastFailure, delay), false)
	}
	if !sleep(ctx, d.inherited.BackgroundDelay) {
		return
	}
	if len(d.followers()) > 0 {
		d.work.Go(func() { d.catchUp(ctx) })
		d.work.Go(func() { d.schedule(ctx, synced) })
		d.work.Go(func() { d.prefetch(ctx) })
	}
	d.work.Go(func() { d.trimWhenIdle(ctx) })
	d.work.Go(func() { d.watchRetention(ctx) })
	for _, v := range d.allViews() {
		if v.Fixed() {
			d.work.Go(func() { until(ctx, v.fs.Done(), func(ctx context.Context) { d.fill(ctx, v) }) })
		}
	}
}

// close closes the cache, unless work that uses it goes on. Every state of the cache
// is fit to be left as it is.
func (d *daemon) close() error {
	idle := make(chan struct{})
	go func() {
		d.work.Wait()
		close(idle)
	}()
	select {
	case <-idle:
		return d.syncer.Close()
	case <-time.After(closeTimeout):
		return nil
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func label(v delta.Version) string { return strings.TrimPrefix(v.Name+" "+v.Version, " ") }
