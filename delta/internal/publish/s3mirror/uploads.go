package s3mirror

import (
	"context"
	"sync"

	"github.com/deltafs/deltafs/internal/base/cachecontrol"
)

const parallelUploads = 8

// uploads runs transfers in the background. After one has failed, all calls fail.
type uploads struct {
	slots    chan struct{}
	progress func(done, total int64)

	mu   sync.Mutex
	idle *sync.Cond
	// running has the way to cancel each transfer.
	running map[*draft]context.CancelFunc
	// waiting are drafts that are still being written, or wait for their turn.
	waiting       map[*draft]bool
	done, started int64
	err           error
}

func newUploads(progress func(done, total int64)) *uploads {
	u := &uploads{slots: make(chan struct{}, parallelUploads), progress: progress, running: map[*draft]context.CancelFunc{}, waiting: map[*draft]bool{}}
	u.idle = sync.NewCond(&u.mu)
	return u
}

func (u *uploads) expect(d *draft) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.waiting[d] = true
}

func (u *uploads) forget(d *draft) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.waiting, d)
}

// start waits for a free slot, and closes the draft's file when the transfer ends.
func (u *uploads) start(ctx context.Context, d *draft, size int64, transfer func(context.Context) error) error {
	u.slots <- struct{}{}
	u.mu.Lock()
	defer u.mu.Unlock()
	ctx, cancel := context.WithCancel(ctx)
	if u.err != nil {
		cancel()
	}
	delete(u.waiting, d)
	u.running[d], u.started = cancel, u.started+size
	go func() {
		defer func() { <-u.slots }()
		defer d.file.Close()
		defer cancel()
		u.finish(d, size, transfer(ctx))
	}()
	return u.err
}

func (u *uploads) finish(d *draft, size int64, err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	defer u.idle.Broadcast()
	delete(u.running, d)
	if err != nil {
		u.fail(err)
		return
	}
	if u.done += size; u.progress != nil {
		total := u.started
		for waiting := range u.waiting {
			if info, err := waiting.file.Stat(); err == nil && cachecontrol.IsHashNamed(waiting.name) {
				total += info.Size()
			}
		}
		u.progress(u.done, total)
	}
}

// fail needs mu.
func (u *uploads) fail(err error) {
	if u.err == nil {
		u.err = err
	}
	for _, cancel := range u.running {
		cancel()
	}
}

// wait returns when no transfer is running.
func (u *uploads) wait() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	for len(u.running) > 0 {
		u.idle.Wait()
	}
	return u.err
}

// stop ends the transfers that a failed publication has left.
func (u *uploads) stop() {
	u.mu.Lock()
	u.fail(context.Canceled)
	u.mu.Unlock()
	_ = u.wait()
}
