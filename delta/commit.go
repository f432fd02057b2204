package delta

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// commit makes gen current in one write, and drops the generations beyond Keep.
// Releases, oldest first, place a new generation among the others. They are nil for one
// that was kept, which stays complete if it was.
func (u *update) commit(ctx context.Context, gen cache.Generation, releases []format.Release, also func(*cache.State)) error {
	if err := u.stockNext(ctx, &gen); err != nil {
		return err
	}
	replaced := u.replacedInPlace(gen)
	return u.cache.Update(func(state *cache.State) {
		for _, key := range replaced {
			state.Drop(key)
		}
		if known, ok := state.Find(gen.Key); ok {
			gen.Complete = gen.Complete || known.Complete && releases == nil
			state.Put(gen)
		} else {
			state.Generations = slices.Insert(state.Generations, placeAmong(state.Generations, gen, releases), gen)
		}
		if state.Current != gen.Key {
			u.record.Route, u.record.Fetched = cmp.Or(u.record.Route, routeKept), u.fetched()
			state.Current, state.LastUpdate = gen.Key, u.record
		}
		state.Source = u.origin.label
		also(state)
		for i := 0; len(state.Generations) > u.opts.Keep; {
			if key := state.Generations[i].Key; key == gen.Key {
				i++
			} else {
				state.Drop(key)
			}
		}
	})
}

// replacedInPlace returns the generations that only refer to a local image, which is
// now the current one.
func (u *update) replacedInPlace(current cache.Generation) (keys []cache.Key) {
	if !u.origin.isFile || !u.origin.dir.IsLocal() {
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
