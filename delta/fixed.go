package delta

import (
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// ErrTooLarge matches the error of a [Syncer.Fetch] that passed its limit.
var ErrTooLarge = errors.New("the most that may be fetched for it")

// FetchOptions bounds a [Syncer.Fetch]. The zero value fetches as Sync does.
type FetchOptions struct {
	// Lazy leaves the content until it is read, even if the syncer is not lazy.
	Lazy bool
	// Limit, if not zero, is the most bytes to fetch. What a failure leaves is then
	// removed, where it would stay for another try.
	Limit int64
}

// Fetch is [Syncer.Lease], but takes a version that the cache lacks from the mirrors, if
// their current index offers it. It runs beside an update, and changes neither the current
// version nor the pin, except that another source's cache is synced first. The version
// stays only while it is leased or retained. The empty version is the one that a Sync leads
// to, which Fetch then runs, whatever opts say.
func (s *Syncer) Fetch(ctx context.Context, version string, opts FetchOptions) (lease *Lease, err error) {
	if version == "" {
		if _, err := s.Sync(ctx); err != nil {
			return nil, err
		}
	}
	if lease, err = s.Lease(version); err == nil || version == "" {
		return lease, err
	}
	if state := s.cache.State(); s.checkSource(state) != nil && state.Current != "" {
		if opts.Limit > 0 {
			return nil, s.CheckCurrent()
		}
		if _, err := s.Sync(ctx); err != nil && !errors.Is(err, ErrTooOld) {
			return nil, err
		}
		return s.Fetch(ctx, version, opts)
	}
	leave, err := s.generations.enter()
	if err != nil {
		return nil, err
	}
	defer leave()
	defer s.generations.collect()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	mirrors := s.origin.Client.Metered(func(total int64) {
		if opts.Limit > 0 && total > opts.Limit {
			stop(fmt.Errorf("version %s takes more than %s, %w", version, humanize.Bytes(uint64(opts.Limit)), ErrTooLarge))
		}
	})
	err = s.bound.quota.RetryAfterEvicting(ctx, func() error {
		u := s.newUpdate(mirrors)
		u.aside, u.lazy, u.disposable = true, u.lazy || opts.Lazy, opts.Limit > 0
		return s.eachOffer(ctx, mirrors, u.state(), u.checkFresh, func(o index.Offer) (err error) {
			lease, err = u.fetchAside(ctx, o, version)
			return err
		})
	})
	switch {
	case err == nil || errors.Is(err, ErrNoVersion):
		return lease, err
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	}
	return nil, fmt.Errorf("version %s is not in the cache, and cannot be fetched: %w", version, err)
}

// fetchAside leases a version that an offer has. A cache of another source has no current
// version by then, but may retain some that this source does not offer any more.
func (u *update) fetchAside(ctx context.Context, o index.Offer, version string) (*Lease, error) {
	release, err := releaseOf(o, version)
	if state := u.cache.State(); err != nil {
		if _, held := named(state.Generations, version, versionOf); !u.foreign || !held || !u.isRelated(state, o) {
			return nil, err
		}
		if err := u.takeOver(ctx, o); err != nil {
			return nil, err
		}
		return u.Lease(version)
	}
	got, err := u.obtain(ctx, o, release)
	if err != nil {
		return nil, err
	}
	if err = u.complete(ctx, got.Lease, false); err == nil && u.foreign {
		err = u.takeOver(ctx, o)
	}
	if err != nil {
		got.Close()
		return nil, err
	}
	return got.Lease, nil
}

// takeOver makes the cache this source's, unless an update has done so meanwhile.
func (u *update) takeOver(ctx context.Context, o index.Offer) error {
	return u.exclusively(ctx, func() error {
		if u.checkSource(u.cache.State()) == nil {
			return nil
		}
		return u.generations.change(u.noting(o, func(*cache.State) {}))
	})
}

// Retain keeps the lease's version in the cache under a name, until [Syncer.Forget] or
// until another is retained under that name. It does not count towards [Options.Keep].
func (l *Lease) Retain(name string) error {
	s, gen := l.syncer, l.record
	gen.Complete, gen.Extra = l.complete(), true
	defer s.generations.later(s.generations.collect)
	state := s.cache.State()
	if state.Current == "" { // With only fixed mounts, no update comes to drop them.
		s.generations.dropLeftovers("")
	}
	if state.References[name] == gen.Key && s.Retained()[name].ID == versionOf(gen).ID {
		return nil
	}
	return s.generations.change(func(state *cache.State) {
		if len(state.Generations) == 0 {
			s.noteSource(state)
		}
		if listed, ok := state.Find(gen.Key); ok {
			if gen.Extra = listed.Extra; s.trusts(listed) {
				gen.Signer, gen.Published = listed.Signer, listed.Published
			}
		}
		state.Insert(gen)
		state.Refer(name, gen.Key)
	})
}

// Forget ends what [Lease.Retain] began. A name that retains nothing is no error.
func (s *Syncer) Forget(name string) error {
	if _, ok := s.cache.State().References[name]; !ok {
		return nil
	}
	defer s.generations.later(s.generations.collect)
	return s.generations.change(func(state *cache.State) { state.Refer(name, "") })
}

// Retained returns the retained versions, by the names that they were retained under.
func (s *Syncer) Retained() map[string]Version {
	retained, state := map[string]Version{}, s.cache.State()
	for name, key := range state.References {
		if gen, ok := state.Find(key); ok && s.trusts(gen) {
			retained[name] = versionOf(gen)
		}
	}
	return retained
}
