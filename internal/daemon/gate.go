package daemon

import (
	"context"
	"sync"
)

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
