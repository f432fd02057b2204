// Package delta keeps a local copy of a published tree current, and publishes trees.
//
// A [Syncer] follows one repository on one or more mirrors, in any [Format]. Each
// update takes the same steps: read the index, authenticate it, list the routes to
// the new version by cost, build and verify a new generation beside the old, and
// commit it. A failure at any step changes nothing. A [Lease] gives access to one
// generation as a snapshot, which package fusefs can mount.
package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// Syncer follows one repository. It is safe for concurrent use; updates run one at
// a time.
type Syncer struct {
	opts    Options
	formats []knownFormat
	origin  *origin
	cache   *cache.Cache
	shared  format.Shared
	keys    *keys
	grace   grace
	bound   bound

	// updating is a lock, which a context can give up on. It is held by whatever
	// builds, selects or removes generations.
	updating chan struct{}
	// unfinished is the generation that an interrupted update left to be resumed.
	// It is guarded by updating.
	unfinished cache.Key
	// tidy is set once an update has succeeded: before, any leftover may be wanted.
	tidy bool

	// opening orders the opening and closing of images, which can wait for the
	// network. It is taken before mu, under which nothing waits.
	opening sync.Mutex

	mu         sync.Mutex
	open       map[cache.Key]*generation
	closed     bool
	background sync.WaitGroup
}

// Open locks the cache and returns its syncer. It uses no network.
func Open(opts Options) (*Syncer, error) {
	s := &Syncer{opts: opts, grace: defaultGrace, updating: make(chan struct{}, 1), open: map[cache.Key]*generation{}}
	err := s.opts.complete()
	if err != nil {
		return nil, err
	}
	if s.formats, err = s.opts.formats(); err != nil {
		return nil, err
	}
	if s.origin, err = newOrigin(s.opts); err != nil {
		return nil, err
	}
	if s.cache, err = cache.Open(opts.Cache, opts.Name); err != nil {
		return nil, err
	}
	s.keys = newKeys(s.opts, s.cache)
	if err := s.adopt(); err != nil {
		s.opts.Log.Warn(fmt.Sprintf("the image in %s is not adopted: %v", s.cache.Dir(), err))
	}
	if err := s.startBound(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close waits for a running update, closes all generations and unlocks the cache.
// No lease may be read from afterwards.
func (s *Syncer) Close() error {
	s.updating <- struct{}{}
	s.mu.Lock()
	again := s.closed
	s.closed = true
	s.mu.Unlock()
	s.unlock() // Work in the background may be waiting for it.
	if again {
		return nil
	}
	s.background.Wait()
	s.updating <- struct{}{}
	defer s.unlock()
	s.closeIf(func(*generation) bool { return true })
	s.collect()
	var err error
	if store := s.shared.Store(); store != nil {
		err = store.Close()
	}
	s.origin.dir.Close()
	return errors.Join(err, s.cache.Close())
}

var errClosed = errors.New("the syncer is closed")

func (s *Syncer) lock(ctx context.Context) error {
	select {
	case s.updating <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		s.unlock()
		return errClosed
	}
	return nil
}

func (s *Syncer) unlock() { <-s.updating }

// later runs work in the background, unless the syncer is closed.
func (s *Syncer) later(work func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.background.Go(work)
	}
}

// Status is what a syncer's cache remembers.
type Status struct {
	// Source, which has no credentials, is where the last update came from.
	Source string
	// Mirror is the one among the source and its mirrors that served the last index.
	Mirror string
	// Current is the zero value when no generation can be served.
	Current Version
	Pinned  bool
	// Checked is when a mirror last confirmed or replaced the current version.
	Checked time.Time
	// Expires is when the last index followed runs out, or zero for never.
	Expires time.Time
	// Route, Fetched and Reused describe the last update, as in [Report].
	Route           string
	Fetched, Reused int64
}

// Status returns the committed state, at once.
func (s *Syncer) Status() Status {
	state := s.cache.State()
	status := Status{
		Source: state.Source, Pinned: state.Pinned, Checked: state.Checked,
		Mirror: state.Mirror, Expires: state.Newest.Expires,
		Route: state.LastUpdate.Route, Fetched: state.LastUpdate.Fetched, Reused: state.LastUpdate.Reused,
	}
	if gen, ok := state.Find(state.Current); ok && s.trusts(gen) {
		status.Current = versionOf(gen)
	}
	return status
}

// trusts reports whether gen may be served.
func (s *Syncer) trusts(gen cache.Generation) bool { return s.keys.vouchFor(gen) == nil }

// CheckCurrent reports, without the network, what a user should know of the cache's
// current version: that it may not be served, which matches [ErrUntrusted], that its
// key or index has expired, or that it is old, which matches [ErrTooOld].
func (s *Syncer) CheckCurrent() error {
	state := s.cache.State()
	gen, ok := state.Find(state.Current)
	if !ok {
		return nil
	}
	if err := s.keys.vouchFor(gen); err != nil {
		return fmt.Errorf("the cached version %s is %w: %w", gen.Version, ErrUntrusted, err)
	}
	if state.Pinned {
		return nil
	}
	current := versionOf(gen)
	if err := cmp.Or(s.keys.checkUsable(gen.Signer), checkExpiry(state.Newest)); err != nil {
		return fmt.Errorf("the cached version %s may be out of date: %w", gen.Version, err)
	}
	if s.looksOld(current) {
		return fmt.Errorf("the cached version %s was published %s: a sync is due, or %w", gen.Version, humanize.Time(current.Date()), ErrTooOld)
	}
	return nil
}
