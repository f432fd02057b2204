package delta

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// commit makes a leased generation current in one write, and drops the generations beyond Keep.
// Releases, oldest first, place a new generation among the others.
func (u *update) commit(ctx context.Context, lease *Lease, releases []format.Release, also func(*cache.State)) error {
	gen := lease.record
	if err := u.counting(lease, func() error { return u.stockNext(ctx, &gen) }); err != nil {
		return err
	}
	replaced := u.replacedInPlace(gen)
	return u.generations.change(func(state *cache.State) {
		for _, key := range replaced {
			state.Drop(key)
		}
		gen.Extra = false
		if known, ok := state.Find(gen.Key); ok {
			// A reader may have completed it meanwhile, unless it has just been built again.
			gen.Complete = gen.Complete || known.Complete && u.record.Route == ""
			state.Put(gen)
		} else {
			state.Generations = slices.Insert(state.Generations, placeAmong(state.Generations, gen, releases), gen)
		}
		if state.Current != gen.Key {
			u.record.Route, u.record.Fetched = cmp.Or(u.record.Route, routeKept), u.fetched()
			state.Current, state.LastUpdate = gen.Key, u.record
		}
		also(state)
		state.Trim(u.opts.Keep)
	})
}

// replacedInPlace returns the generations that only refer to a local image, which is
// now the current one.
func (u *update) replacedInPlace(current cache.Generation) (keys []cache.Key) {
	if !u.origin.IsFile || !u.origin.Client.IsLocal() {
		return nil
	}
	for _, gen := range u.cache.State().Generations {
		if gen.Key != current.Key && gen.File == current.File && refersToImage(u.cache.GenerationDir(gen.Key)) {
			keys = append(keys, gen.Key)
		}
	}
	return keys
}

func refersToImage(generationDir string) bool {
	info, err := os.Lstat(filepath.Join(generationDir, cache.ImageFile))
	return err == nil && info.Mode().Type() == os.ModeSymlink
}

// placeAmong returns the index of the first generation that is of a later release than gen.
func placeAmong(generations []cache.Generation, gen cache.Generation, releases []format.Release) int {
	rank := func(g cache.Generation) int {
		return slices.IndexFunc(releases, func(r format.Release) bool { return r.Version == g.Version })
	}
	if i := slices.IndexFunc(generations, func(g cache.Generation) bool { return rank(g) > rank(gen) }); i >= 0 {
		return i
	}
	return len(generations)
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
