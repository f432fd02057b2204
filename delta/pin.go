package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// Pin makes a version current, fetching it if it is not kept, and has Sync leave it
// so until [Syncer.Unpin]. The version is a name or an ID, or empty for the current one.
func (s *Syncer) Pin(ctx context.Context, version string) (Report, error) {
	return s.update(ctx, func(u *update) error {
		u.undoable = true
		return u.pin(ctx, version)
	})
}

// Rollback pins the version before from: the previous one kept, or else the previous
// one offered. The empty version means the current one.
func (s *Syncer) Rollback(ctx context.Context, from string) (Report, error) {
	return s.update(ctx, func(u *update) error {
		u.undoable = true
		current := cmp.Or(from, s.Status().Current.Version)
		history := slices.DeleteFunc(s.cache.State().Generations, func(gen cache.Generation) bool { return gen.Extra })
		version, ok := versionBefore(s.versionsOf(history), current)
		if !ok {
			offered, err := s.Offered(ctx)
			if version, ok = versionBefore(offered, current); !ok {
				return errors.Join(fmt.Errorf("no version before %s is kept or offered", current), err)
			}
		}
		return u.pin(ctx, version)
	})
}

func (u *update) pin(ctx context.Context, version string) error {
	stay := func(state *cache.State) { state.Pinned = true }
	state := u.cache.State()
	if gen, ok := u.find(state, state.ByPreference(), version); ok {
		if lease, err := u.leaseIfSound(gen); err != nil {
			return err
		} else if lease != nil {
			defer lease.Close()
			if err := u.complete(ctx, lease, false); err != nil {
				return err
			}
			return u.commit(ctx, lease, nil, stay)
		}
	}
	if version == "" {
		return fmt.Errorf("%s is %w", u.origin.Label, ErrNoVersion)
	}
	return u.eachOffer(ctx, u.mirrors, u.state(), checkUnexpired, func(o index.Offer) error {
		release, err := releaseOf(o, version)
		if err != nil {
			return err
		}
		return u.moveTo(ctx, o, release, func(state *cache.State) {
			// The index counts as seen, or an older one could undo the step after Unpin.
			if stay(state); index.CheckNotBehind(*state, o.Index) == nil {
				index.Follow(state, o.Head())
			}
		})
	})
}

// keepPin sees to it that the pinned version can be served.
func (u *update) keepPin(ctx context.Context) error {
	state := u.cache.State()
	pinned, _ := state.Find(state.Current)
	if u.foreign {
		return u.carryPin(ctx, pinned)
	}
	if err := u.pin(ctx, pinned.Version); err != nil {
		return fmt.Errorf("the cache %s is pinned to a version that it cannot serve: %w", u.cache.Dir(), err)
	}
	return nil
}

// carryPin takes a pinned cache over for another source, which must have the same repository.
func (u *update) carryPin(ctx context.Context, pinned cache.Generation) error {
	before := u.cache.State()
	return u.eachOffer(ctx, u.mirrors, u.state(), checkUnexpired, func(o index.Offer) error {
		release, err := releaseOf(o, pinned.Version)
		switch {
		case err == nil && release.ID == pinned.ID:
			return u.moveTo(ctx, o, release, func(state *cache.State) { state.Pinned = true })
		case err != nil && u.isRelated(before, o) && u.keys.VouchFor(pinned.Signer) == nil:
			lease, err := u.lease(pinned)
			if err != nil {
				return err
			}
			defer lease.Close()
			return u.commit(ctx, lease, nil, u.noting(o, func(*cache.State) {}))
		}
		return fmt.Errorf("the cache %s is pinned to version %s from %s, which %s does not offer; mount that source and unpin it, "+
			"name it with --mirror if the two are one, or choose another --cache", u.cache.Dir(), pinned.Version, before.Source, o.Client)
	})
}

// Unpin lets the next Sync follow the mirror again.
func (s *Syncer) Unpin(ctx context.Context) error {
	return s.exclusively(ctx, func() error {
		return s.cache.Update(func(state *cache.State) { state.Pinned = false })
	})
}

// undo is what an update changed: the state before it, and the generation that it made current.
type undo struct {
	before  cache.State
	current cache.Key
}

// Undo takes back a [Syncer.Pin], [Syncer.Rollback] or [Syncer.Rewind] whose version could
// not be put to use. The version before must still be leased or kept. It does nothing for
// the report of a Sync, or once a later update has changed the version.
func (s *Syncer) Undo(ctx context.Context, report Report) error {
	if report.undo == nil {
		return nil
	}
	before, current := report.undo.before, report.undo.current
	return s.exclusively(ctx, func() error {
		previous, _ := before.Find(before.Current)
		lease, err := s.lease(previous)
		if err != nil {
			return errors.Join(err, s.cache.Update(func(state *cache.State) { state.Pinned = before.Pinned }))
		}
		defer s.generations.collect()
		defer lease.Close()
		defer s.settleBound(ctx)
		previous.Complete = lease.complete()
		return s.generations.change(func(state *cache.State) {
			if state.Current != current {
				return
			}
			after := *state
			*state = before
			state.Generations, state.References, state.MountPoints = after.Generations, after.References, after.MountPoints
			if gen, known := before.Find(current); !known || gen.Extra {
				state.Retire(current)
			}
			state.Insert(previous)
		})
	})
}
