package delta

import (
	"errors"
	"os"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
)

// adopt takes over the image that another SquashDelta client left in a new cache.
// No signature is known for it, so under a keyring it is served only once an index
// lists its hash; until then it is a base for deltas.
func (s *Syncer) adopt() (err error) {
	foreign, found := s.cache.Foreign(s.opts.Name)
	possible := slices.ContainsFunc(s.chooser.Formats, func(f format.Format) bool { return Format(f.Describe().Name) == SquashDelta })
	if !found || !possible || s.origin.IsFile || len(s.cache.State().Generations) > 0 {
		return nil
	}
	gen := cache.Generation{
		Key: cache.KeyOf(string(SquashDelta), foreign.Version, cache.AdoptedID), Format: string(SquashDelta),
		Name: foreign.Name, Version: foreign.Version, Fetched: time.Now(), Complete: true,
	}
	dir := s.cache.GenerationDir(gen.Key)
	if err = errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)); err == nil {
		gen.ID, err = fileimage.Adopt(dir, foreign.Path)
	}
	if err != nil {
		return err
	}
	return s.cache.Update(func(state *cache.State) {
		state.Put(gen)
		state.Current, state.Source, state.Addresses = gen.Key, s.origin.Label, s.identity.addresses
	})
}
