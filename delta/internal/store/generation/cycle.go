// Package generation is the life cycle of a generation. It may start lazy, and becomes complete
// when readers or a prefetch have brought all of it. One whose objects lie in the pack store
// becomes incomplete again through damage or eviction, and its manifest says which it is.
package generation

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
)

// Cycle is what all generations have in common. It is safe for concurrent use.
type Cycle struct {
	env      *format.Env
	seal     func(context.Context) (complete bool, err error)
	ctx      context.Context
	cancel   context.CancelFunc
	complete atomic.Bool
	settle   *time.Timer
	// settling is held by the timer's work, for Stop to wait on.
	settling sync.Mutex
	// mu is held while a change between lazy and complete is saved.
	mu sync.Mutex
}

// Start begins a cycle. seal saves that the generation is complete, if it is. tidy, if set,
// precedes it when readers have stopped fetching.
func Start(env *format.Env, complete bool, seal func(context.Context) (bool, error), tidy func()) *Cycle {
	c := &Cycle{env: env, seal: seal}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.complete.Store(complete)
	c.settle = time.AfterFunc(time.Hour, func() {
		c.settling.Lock()
		defer c.settling.Unlock()
		if c.ctx.Err() == nil && tidy != nil {
			tidy()
		}
		if err := c.Finish(c.ctx); err != nil && c.ctx.Err() == nil {
			env.Report(err)
		}
	})
	c.settle.Stop()
	return c
}

// Context ends when the generation is closed.
func (c *Cycle) Context() context.Context { return c.ctx }

// Complete implements [snapshot.Partial].
func (c *Cycle) Complete() bool { return c.complete.Load() }

// Finish records and announces that nothing is missing any more, if that is so.
func (c *Cycle) Finish(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil || c.Complete() {
		return nil
	}
	complete, err := c.seal(ctx)
	if complete && err == nil {
		c.complete.Store(true)
		c.env.Completed()
	}
	return err
}

// FinishAfter has Finish called in the background, unless a later call puts that off.
func (c *Cycle) FinishAfter(delay time.Duration) { c.settle.Reset(delay) }

// Stop ends the context, calls release, and waits for work that has begun. Later work does nothing.
func (c *Cycle) Stop(release func()) {
	c.cancel()
	c.settle.Stop()
	release()
	c.settling.Lock()
	defer c.settling.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
}
