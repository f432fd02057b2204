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
	"os"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/semaphore"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// Syncer follows one repository. It is safe for concurrent use; updates run one at
// a time.
type Syncer struct {
	opts        Options
	origin      *index.Origin
	identity    identity
	keys        *index.Keys
	chooser     *index.Chooser
	cache       *cache.Cache
	generations *generations
	bound       *bound
	// updating is held by whatever changes the current version or the pin.
	updating *semaphore.Weighted
	// listing is what the last index that was read offers.
	listing atomic.Pointer[listing]

	// temporary says that the cache goes with the syncer.
	temporary bool
	// takesExpired is for a publisher that reads its own mirror, whose index it is about to renew.
	takesExpired bool
	// readsOnce is for a publisher's temporary cache. It checks what it takes, and must fetch no more.
	readsOnce bool
}

// Open locks the cache and returns its syncer. It uses no network.
func Open(opts Options) (_ *Syncer, err error) {
	s := &Syncer{opts: opts, identity: identify(opts), updating: semaphore.NewWeighted(1), temporary: opts.Cache == ""}
	if err := s.opts.complete(); err != nil {
		return nil, err
	}
	formats, err := s.opts.formats()
	if err != nil {
		return nil, err
	}
	if s.temporary {
		defer func() {
			if err != nil {
				_ = os.RemoveAll(s.opts.Cache)
			}
		}()
		if err := s.opts.useTemporaryCache(); err != nil {
			return nil, err
		}
	}
	if s.origin, err = s.opts.origin(); err != nil {
		return nil, err
	}
	if s.cache, err = cache.Open(s.opts.Cache, opts.Name); err != nil {
		return nil, err
	}
	s.keys = index.OpenKeys(s.opts.Keyring, s.opts.KeyRefresh, opts.Fetch, s.cache)
	s.chooser = &index.Chooser{Origin: s.origin, Keys: s.keys, Formats: formats, Grace: index.DefaultGrace, Source: format.Source{
		Name: opts.Name, Match: opts.Match, Chosen: opts.Format != "", NoVerify: opts.NoVerify, Cache: s.cache, Log: s.opts.Log,
	}}
	if err := s.adopt(); err != nil {
		s.opts.Log.Warn(fmt.Sprintf("the image in %s is not adopted: %v", s.cache.Dir(), err))
	}
	s.generations = &generations{cache: s.cache, log: s.opts.Log, openImage: s.openImage, keepAllOpen: opts.CacheSize > 0}
	s.bound = &bound{opts: &s.opts, cache: s.cache, generations: s.generations}
	if err = s.generations.start(); err == nil {
		err = s.bound.start()
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close waits for a running update, closes all generations and unlocks the cache.
// No lease may be read from afterwards.
func (s *Syncer) Close() error {
	_ = s.updating.Acquire(context.Background(), 1) // Only a context that ends can fail it.
	defer s.updating.Release(1)
	defer s.origin.Client.Close()
	if s.temporary {
		defer os.RemoveAll(s.opts.Cache)
	}
	return s.generations.close()
}

// exclusively runs work while no update runs.
func (s *Syncer) exclusively(ctx context.Context, work func() error) error {
	if s.updating.Acquire(ctx, 1) != nil {
		return context.Cause(ctx)
	}
	defer s.updating.Release(1)
	leave, err := s.generations.enter()
	if err != nil {
		return err
	}
	defer leave()
	return work()
}

// Status is what a syncer's cache remembers. Its JSON is part of deltafs status.
type Status struct {
	Provenance Provenance `json:"-"`
	// Current is the zero value when no generation can be served.
	Current Version `json:"-"`
	Pinned  bool    `json:"pinned"`
	// LastSync is when a mirror last confirmed or replaced the current version.
	LastSync time.Time `json:"last_sync,omitzero"`
	// Mirror served the last index. Expires is when that index runs out, or zero for never.
	Mirror  string    `json:"mirror,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
	// These describe the last update, as in [Report].
	Route        string `json:"route"`
	BytesFetched int64  `json:"bytes_fetched"`
	BytesReused  int64  `json:"bytes_reused"`
	// These count since Open: all bytes received, and the time that requests have spent waiting for servers.
	TotalFetched       int64   `json:"total_fetched"`
	NetworkWaitSeconds float64 `json:"network_wait_seconds"`
}

// Status returns the committed state, at once.
func (s *Syncer) Status() Status {
	state := s.cache.State()
	status := Status{
		Provenance: s.identity.provenance(state), Pinned: state.Pinned, LastSync: state.Checked,
		Mirror: state.Mirror, Expires: state.Newest.Expires,
		Route: state.LastUpdate.Route, BytesFetched: state.LastUpdate.Fetched, BytesReused: state.LastUpdate.Reused,
		TotalFetched: s.origin.Client.Fetched(), NetworkWaitSeconds: s.origin.Client.Waited().Seconds(),
	}
	if gen, ok := state.Find(state.Current); ok && s.trusts(gen) {
		status.Current = versionOf(gen)
	}
	return status
}

// ErrUntrusted matches the error for a cached version that the keyring does not vouch
// for, or that came from another source.
var ErrUntrusted = errors.New("not trusted")

// trusts reports whether gen may be served.
func (s *Syncer) trusts(gen cache.Generation) bool { return s.checkTrusted(gen) == nil }

func (s *Syncer) checkTrusted(gen cache.Generation) error {
	return cmp.Or(s.checkSource(s.cache.State()), s.keys.VouchFor(gen.Signer))
}

// CheckCurrent reports, without the network, what a user should know of the cache's
// current version: that it may not be served, which matches [ErrUntrusted], that its
// key or index has expired, or that it is old, which matches [ErrTooOld].
func (s *Syncer) CheckCurrent() error {
	state := s.cache.State()
	gen, ok := state.Find(state.Current)
	if !ok {
		return nil
	}
	if err := s.checkTrusted(gen); err != nil {
		return fmt.Errorf("the cached version %s is %w: %w", gen.Version, ErrUntrusted, err)
	}
	if state.Pinned {
		return nil
	}
	current := versionOf(gen)
	if err := cmp.Or(s.keys.CheckUsable(gen.Signer), index.CheckExpiry(state.Newest)); err != nil {
		return fmt.Errorf("the cached version %s may be out of date: %w", gen.Version, err)
	}
	if s.looksOld(current) {
		return fmt.Errorf("the cached version %s was published %s: a sync is due, or %w", gen.Version, humanize.Time(current.Date()), ErrTooOld)
	}
	return nil
}
