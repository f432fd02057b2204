package delta

import (
	"errors"
	"os"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// adopt takes over the image that another SquashDelta client left in a new cache.
// No signature is known for it, so under a keyring it is served only once an index
// lists its hash; until then it is a base for deltas.
func (s *Syncer) adopt() error {
	foreign, found := s.cache.Foreign(s.opts.Name)
	if !found || s.origin.IsFile || len(s.cache.State().Generations) > 0 {
		return nil
	}
	for _, known := range s.chooser.Formats {
		adopter, ok := known.(format.Adopter)
		if !ok {
			continue
		}
		gen := cache.Generation{
			Key: cache.KeyOf(known.Describe().Name, foreign.Version, cache.AdoptedID), Format: known.Describe().Name,
			Name: foreign.Name, Version: foreign.Version, Fetched: time.Now(), Complete: true,
		}
		dir := s.cache.GenerationDir(gen.Key)
		err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700))
		if err == nil {
			gen.ID, err = adopter.Adopt(dir, foreign.Path)
		}
		if err != nil {
			return err
		}
		return s.cache.Update(func(state *cache.State) {
			state.Put(gen)
			state.Current, state.Source, state.Addresses = gen.Key, s.origin.Label, s.identity.addresses
		})
	}
	return nil
}
