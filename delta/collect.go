package delta

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// The callers of this file's methods hold Syncer.updating, or are still in Open.

// inUse returns the generations that are open or wait to be resumed.
func (s *Syncer) inUse() map[cache.Key]bool {
	s.opening.Lock() // One that is being closed still writes to its directory.
	defer s.opening.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	keys := map[cache.Key]bool{}
	for key := range s.open {
		keys[key] = true
	}
	if s.unfinished != "" {
		keys[s.unfinished] = true
	}
	return keys
}

// collect removes what no kept or open generation needs.
func (s *Syncer) collect() {
	if !s.tidy {
		return
	}
	live := s.inUse()
	err := s.cache.Sweep(func(key cache.Key) bool { return live[key] })
	// The store cannot tell an unfinished update's content from garbage.
	if store := s.shared.Store(); store != nil && s.unfinished == "" {
		for _, gen := range s.cache.State().Generations {
			live[gen.Key] = true
		}
		var dirs []string
		for key := range live {
			dirs = append(dirs, s.cache.GenerationDir(key))
		}
		err = errors.Join(err, store.Collect(dirs))
	}
	if err != nil {
		s.opts.Log.Warn(fmt.Sprintf("removing old generations: %v", err))
	}
}

// makeRoomFor prepares a generation's directory, and removes what earlier attempts
// at other releases left.
func (s *Syncer) makeRoomFor(key cache.Key) error {
	// A damaged generation is rebuilt from nothing. The state keeps it, and any pin on it.
	if gen, damaged := s.cache.State().Find(key); damaged && key != s.unfinished {
		if err := s.cache.RemoveGeneration(gen); err != nil {
			return err
		}
	}
	s.unfinished = key
	live := s.inUse()
	if err := s.cache.Sweep(func(key cache.Key) bool { return live[key] }); err != nil {
		return err
	}
	return os.MkdirAll(s.cache.GenerationDir(key), 0o700)
}

// adopt takes over the image that another SquashDelta client left in a new cache.
// No signature is known for it, so under a keyring it is served only once an index
// lists its hash; until then it is a base for deltas.
func (s *Syncer) adopt() error {
	foreign, found := s.cache.Foreign(s.opts.Name)
	if !found || s.origin.isFile || len(s.cache.State().Generations) > 0 {
		return nil
	}
	for _, known := range s.formats {
		adopter, ok := known.Format.(format.Adopter)
		if !ok {
			continue
		}
		gen := cache.Generation{
			Key: cache.KeyOf(string(known.name), foreign.Version, cache.AdoptedID), Format: string(known.name),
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
			state.Current, state.Source = gen.Key, s.origin.label
		})
	}
	return nil
}
