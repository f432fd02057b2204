package delta

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot"
)

// prefetchedFile, beside the state, says what a bounded cache keeps.
const prefetchedFile = "prefetched.json"

// prefetched is the content of prefetchedFile.
type prefetched struct {
	Paths []string `json:"paths"`
	// Generation is the last one for which the paths were fetched.
	Generation cache.Key `json:"generation"`
}

// bound is the part of a Syncer that holds its cache to [Options.CacheSize].
type bound struct {
	quota *quota.Quota
	// held keeps every generation open, since only an open one can be evicted from. It
	// is guarded by Syncer.updating.
	held []*Lease
	// prefetching guards prefetchedFile.
	prefetching sync.Mutex
}

// CacheUse returns the bytes that the repository takes in its cache, and their limit,
// which is zero if there is none.
func (s *Syncer) CacheUse() (used, limit int64) { return quota.Usage(s.slotDir()), s.opts.CacheSize }

func (s *Syncer) slotDir() string { return filepath.Dir(s.cache.StoreDir()) }

// startBound brings a cache that has just been opened within its size.
func (s *Syncer) startBound() error {
	switch size := s.opts.CacheSize; {
	case size == 0:
		return nil
	case size < quota.Min:
		return fmt.Errorf("%w: --cache-size must be at least %d bytes", ErrOptions, quota.Min)
	}
	// Nothing is evicted until all generations have said what they need.
	var ready atomic.Bool
	s.bound.quota = quota.New(quota.Config{
		Dir: s.slotDir(), Size: s.opts.CacheSize, Versions: s.opts.Keep + 1, Incomplete: s.markIncomplete,
		Current: func() (string, bool) {
			state := s.cache.State()
			current, _ := state.Find(state.Current)
			lazy := s.opts.Lazy || current.Format != "" && Format(current.Format).OnDemand()
			return s.cache.GenerationDir(state.Current), lazy && ready.Load()
		},
	})
	s.bound.quota.Add(fileimage.Leftovers(filepath.Dir(s.cache.GenerationDir("any"))))
	s.bound.held = s.leaseAll()
	ready.Store(true)
	// A mount that goes on must not fail, and has yet to open the dropped versions that
	// its open files use.
	if s.opts.Resuming {
		return nil
	}
	if err := s.bound.quota.Reserve(context.Background(), 0); err != nil {
		return fmt.Errorf("%w, or remove the cache", err)
	}
	return nil
}

func (s *Syncer) markIncomplete(generationDir string) {
	err := s.cache.Update(func(state *cache.State) {
		if gen, ok := state.Find(cache.Key(filepath.Base(generationDir))); ok {
			gen.Complete = false
			state.Put(gen)
		}
	})
	if err != nil {
		s.opts.Log.Warn(err.Error())
	}
}

// settleBound follows an update: it lets go of the generations that were dropped, and
// prefetches in the current one what was prefetched in the last.
func (s *Syncer) settleBound(ctx context.Context) {
	if s.bound.quota == nil {
		return
	}
	before := s.bound.held
	s.bound.held = s.leaseAll()
	for _, lease := range before {
		lease.Close()
	}
	if err := s.prefetchAgain(ctx); err != nil {
		s.opts.Log.Warn(fmt.Sprintf("what was prefetched is not all here for this version: %v", err))
	}
}

func (s *Syncer) prefetchAgain(ctx context.Context) error {
	lease, err := s.Lease("")
	if err != nil {
		return nil // There is nothing to keep.
	}
	defer lease.Close()
	return s.changePrefetched(func(kept *prefetched) error {
		if kept.Generation == lease.gen.Key {
			return nil
		}
		kept.Paths = slices.DeleteFunc(kept.Paths, func(path string) bool {
			_, err := snapshot.Resolve(lease.Snapshot(), path)
			return errors.Is(err, fs.ErrNotExist)
		})
		if kept.Generation = lease.gen.Key; len(kept.Paths) == 0 {
			return nil
		}
		return lease.gen.image.Prefetch(ctx, kept.Paths)
	})
}

// notePrefetched records paths for later versions to keep too. With none, it records the root.
func (s *Syncer) notePrefetched(gen cache.Key, paths []string) error {
	if s.bound.quota == nil {
		return nil
	}
	if len(paths) == 0 {
		paths = []string{"."}
	}
	return s.changePrefetched(func(kept *prefetched) error {
		if len(kept.Paths) == 0 {
			kept.Generation = gen
		}
		kept.Paths = slices.Compact(slices.Sorted(slices.Values(append(kept.Paths, paths...))))
		return nil
	})
}

// changePrefetched saves what change does, unless that fails.
func (s *Syncer) changePrefetched(change func(*prefetched) error) error {
	s.bound.prefetching.Lock()
	defer s.bound.prefetching.Unlock()
	path := filepath.Join(s.slotDir(), prefetchedFile)
	var kept prefetched
	before, _ := os.ReadFile(path)
	if json.Unmarshal(before, &kept) != nil {
		kept = prefetched{}
	}
	if err := change(&kept); err != nil {
		return err
	}
	after, err := json.Marshal(kept)
	if err != nil || bytes.Equal(before, after) {
		return err
	}
	return durable.WriteFile(path, after, 0o600)
}
