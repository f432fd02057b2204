package delta

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// commit makes a leased generation current in one write, and drops the generations beyond Keep.
// Releases, oldest first, place a new generation among the others.
func (u *update) commit(ctx context.Context, lease *Lease, releases []format.Release, also func(*cache.State)) error {
	gen := lease.record
	if u.bound.quota != nil && gen.Key != u.cache.State().Current {
		if err := u.counting(lease, func() error { return u.bound.stock(ctx, lease.gen) }); err != nil {
			return fmt.Errorf("version %s is not used without the paths that %s keeps: %w", gen.Version, u.bound.prefetchedPath(), err)
		}
		gen.Complete = lease.complete()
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

// noting adds to a change of the state where the offer came from.
func (u *update) noting(o index.Offer, change func(*cache.State)) func(*cache.State) {
	head := o.Head()
	before := u.stateFor(&head)
	return func(state *cache.State) {
		state.History = before.History
		if u.foreign {
			u.dropUnoffered(state, before, o)
		}
		u.noteSource(state)
		state.Mirror = o.Client.Supplier()
		change(state)
	}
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
