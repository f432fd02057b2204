// Package daemon is the process behind one mount. It joins a syncer to a filesystem:
// it syncs on a schedule and on command, and switches to what the syncer commits.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/fusefs"
	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/host/mounttable"
)

// ErrAlreadyMounted matches the error for a directory with a live deltafs on it.
var ErrAlreadyMounted = errors.New("is already mounted")

// stopTimeout bounds each wait on the way out: for work to end, then for open files.
const stopTimeout = 3 * time.Second

// Observer follows a daemon. No field may be nil.
type Observer struct {
	// Log takes each line of the log.
	Log func(control.Notice)
	// Starting takes the log and the progress of transfers until the mount is ready.
	Starting func(control.Reply)
	Ready    func()
}

type daemon struct {
	config Config
	log    *slog.Logger
	events *events
	syncer *delta.Syncer
	fs     *fusefs.FS
	mount  mounttable.Mount
	// stale asks the scheduler for a sync, and switched tells the prefetcher of a new version.
	stale, switched chan struct{}
	gate            gate
	troubles        troubles
	// life ends when the daemon stops.
	life context.Context
	work sync.WaitGroup

	mu       sync.Mutex
	mounted  *delta.Lease
	switches int64
	syncs    int
	nextSync time.Time
}

// Run mounts and serves until the filesystem is unmounted or ctx ends, which
// detaches it. The config must be resolved.
func Run(ctx context.Context, config Config, observer Observer) error {
	d := &daemon{config: config, events: newEvents(observer.Log), stale: make(chan struct{}, 1), switched: make(chan struct{}, 1)}
	d.log = NewLogger(d.events.notice)
	tuneRuntime()
	stopWatching := d.events.watch(observer.Starting)
	fresh, err := d.start(ctx)
	stopWatching()
	if err != nil {
		if d.syncer != nil {
			_ = d.syncer.Close()
		}
		return err
	}
	listener, err := control.Listen(d.mount)
	if err != nil {
		return errors.Join(err, d.stop())
	}
	ctx, cancel := context.WithCancel(ctx)
	d.life = ctx
	d.work.Go(func() { d.serve(ctx, listener) })
	d.work.Go(func() { d.schedule(ctx, fresh) })
	d.work.Go(func() { d.trimWhenIdle(ctx) })
	if config.Prefetch || d.leftLazy() {
		d.work.Go(func() { d.prefetch(ctx) })
	}
	observer.Ready()
	_, _ = systemd.SdNotify(false, systemd.SdNotifyReady+"\nSTATUS=mounted")
	select {
	case <-ctx.Done():
	case <-d.fs.Done():
	}
	_ = listener.Close()
	cancel()
	return d.stop()
}

// start mounts, and reports whether it had to sync first.
func (d *daemon) start(ctx context.Context) (synced bool, err error) {
	if err := d.clearMountPoint(); err != nil {
		return false, err
	}
	opts := d.config.SyncerOptions()
	opts.Log, opts.OnTrouble, opts.Fetch.Progress = d.log, d.trouble, d.events.progress
	if d.syncer, err = delta.Open(opts); err != nil {
		return false, err
	}
	lease, synced, err := d.firstLease(ctx)
	if err != nil {
		return false, err
	}
	d.mounted = lease.Clone()
	d.fs, err = fusefs.Mount(d.config.Dir, lease.Snapshot(), lease.Close, fusefs.Options{
		Source: fetch.Redact(cmp.Or(d.config.Label, d.config.Source)), AllowOther: d.config.AllowOther, NoExec: d.config.NoExec,
		OtherProcessesOnly: true, OnError: func(err error) { d.trouble(err, false) },
	})
	if err != nil {
		return false, err
	}
	if d.mount, err = mounttable.Find(d.config.Dir); err != nil {
		return false, errors.Join(err, d.fs.Unmount())
	}
	d.events.record(slog.LevelInfo, fmt.Sprintf("mounted %s on %s", label(lease.Version()), d.config.Dir))
	return synced, nil
}

// clearMountPoint removes a dead mount. That comes before locking the cache, which a
// daemon that is stuck in the kernel holds until its connection is aborted.
func (d *daemon) clearMountPoint() error {
	dir := d.config.Dir
	if m, err := mounttable.Find(dir); err == nil {
		if !m.Dead() {
			return fmt.Errorf("%s %w, from %s", dir, ErrAlreadyMounted, m.Source)
		}
		d.log.Info(fmt.Sprintf("replacing the dead mount on %s", dir))
		if err := m.Abort(); err != nil {
			return err
		}
	}
	if info, err := os.Stat(dir); errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("the mount point %s does not exist; create it first", dir)
	} else if err == nil && !info.IsDir() {
		return fmt.Errorf("the mount point %s is not a directory", dir)
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.Readdirnames(1); !errors.Is(err, io.EOF) {
		d.log.Warn(fmt.Sprintf("%s is not empty: the mount hides what is there", dir))
	}
	return nil
}

// leftLazy reports whether a mount that is not lazy got a version that a lazy one began.
func (d *daemon) leftLazy() bool {
	lease := d.leaseMounted()
	defer lease.Close()
	have, total := lease.Progress()
	return have < total && !d.config.Lazy && !lease.Version().Format.OnDemand()
}

// keepServiceManagerWaiting extends systemd's start timeout until its result is called.
func keepServiceManagerWaiting() (stop func()) {
	done := make(chan struct{})
	go func() {
		for {
			_, _ = systemd.SdNotify(false, "STATUS=fetching the first version\nEXTEND_TIMEOUT_USEC=30000000")
			select {
			case <-done:
				return
			case <-time.After(10 * time.Second):
			}
		}
	}()
	return func() { close(done) }
}

// stop detaches the mount if it is still there, and closes the cache.
func (d *daemon) stop() error {
	idle := make(chan struct{})
	go func() {
		d.work.Wait()
		close(idle)
	}()
	finished := endsInTime(idle)
	select {
	case <-d.fs.Done():
	default:
		if m, err := mounttable.Find(d.config.Dir); err == nil && m.Device == d.mount.Device {
			if err := m.Detach(); err != nil {
				return err
			}
		}
	}
	if !endsInTime(d.fs.Done()) || !finished {
		return nil // Every state of the cache is fit to be left as it is.
	}
	return d.syncer.Close()
}

func endsInTime(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	case <-time.After(stopTimeout):
		return false
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func label(v delta.Version) string { return strings.TrimPrefix(v.Name+" "+v.Version, " ") }

// kernelRequests counts the requests that the kernel did not answer from its caches.
func (d *daemon) kernelRequests() uint64 { return d.fs.Stats().Requests }
