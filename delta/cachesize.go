package delta

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/base/rawpath"
	"github.com/deltafs/deltafs/snapshot"
)

// prefetchedFile, beside the state, says what a bounded cache keeps.
const prefetchedFile = "prefetched.json"

// prefetched is the content of prefetchedFile.
type prefetched struct {
	Paths []string `json:"paths"`
}

// bound is the part of a Syncer that holds its cache to [Options.CacheSize].
type bound struct {
	quota *quota.Quota
	// stocked is the generation that is known to have all the kept paths. It is guarded by
	// Syncer.updating, as prefetchedFile is.
	stocked cache.Key
	// stocking is the generation for which an update is fetching them, or nil.
	stocking atomic.Pointer[cache.Key]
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
	// An update that fails for what the mirror lacks must not ask for the next one at once.
	report := s.opts.OnTrouble
	s.opts.OnTrouble = func(err error, stale bool) { report(err, stale && s.bound.stocking.Load() == nil) }
	// Nothing is evicted until all generations have said what they need.
	var ready atomic.Bool
	s.bound.quota = quota.New(quota.Config{
		Dir: s.slotDir(), Size: s.opts.CacheSize, Versions: s.versionsOnDisk, Pinned: s.pinnedDirs, Incomplete: s.markIncomplete,
		Evicts: func() bool { return ready.Load() && s.isLazy() },
	})
	s.bound.quota.Add(fileimage.Leftovers(filepath.Dir(s.cache.GenerationDir("any"))))
	for _, lease := range s.leaseAll() {
		lease.Close() // It stays open.
	}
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

func (s *Syncer) isLazy() bool {
	if s.opts.Lazy {
		return true
	}
	state := s.cache.State()
	current, _ := state.Find(state.Current)
	return current.Format != "" && Format(current.Format).OnDemand()
}

// versionsOnDisk counts the kept versions and the next. A lazy cache also counts the old ones
// that are still in use, since its images can stay lazy to make room for those.
func (s *Syncer) versionsOnDisk() int {
	others := 0
	if s.isLazy() {
		next := *cmp.Or(s.bound.stocking.Load(), new(cache.Key))
		others = len(slices.DeleteFunc(s.generations.all(), func(gen cache.Generation) bool { return gen.Key == next }))
	}
	return max(s.opts.Keep, others) + 1
}

// pinnedDirs is that of [quota.Config]: the generation that is about to become current, the
// current one, and then the others that are leased, from the newest on.
func (s *Syncer) pinnedDirs() (dirs []string, updating bool) {
	current := s.cache.State().Current
	first := *cmp.Or(s.bound.stocking.Load(), &current)
	keys := slices.Compact([]cache.Key{first, current})
	for _, gen := range s.generations.leased() {
		if gen.Key != first && gen.Key != current {
			keys = append(keys, gen.Key)
		}
	}
	for _, key := range keys {
		dirs = append(dirs, s.cache.GenerationDir(key))
	}
	return dirs, first != current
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

// stockNext fetches the kept paths of a generation that is about to become current, and
// notes in gen whether that has completed it.
func (s *Syncer) stockNext(ctx context.Context, gen *cache.Generation) error {
	if s.bound.quota == nil || gen.Key == s.cache.State().Current {
		return nil
	}
	lease, err := s.lease(*gen)
	if err != nil {
		return err
	}
	defer lease.Close()
	if err := s.stock(ctx, lease); err != nil {
		return fmt.Errorf("version %s is not used without the paths that %s keeps: %w", gen.Version, s.prefetchedPath(), err)
	}
	have, total := lease.Progress()
	gen.Complete = have == total
	return nil
}

// settleBound follows every update, failed ones too. It has the current generation
// fetch what it lacks of the kept paths.
func (s *Syncer) settleBound(ctx context.Context) {
	if s.bound.quota == nil {
		return
	}
	if err := s.stockCurrent(ctx); err != nil && ctx.Err() == nil {
		s.opts.Log.Warn(fmt.Sprintf("what was prefetched is not all here for the current version: %v", err))
	}
}

func (s *Syncer) stockCurrent(ctx context.Context) error {
	defer s.bound.stocking.Store(nil)
	lease, err := s.Lease("")
	if err != nil {
		return nil // There is nothing to keep.
	}
	defer lease.Close()
	if lease.gen.Key == s.bound.stocked {
		return nil
	}
	return s.stock(ctx, lease)
}

// stock fetches and pins those of the kept paths that a generation has. The others stay
// listed, since a later version may have them again.
func (s *Syncer) stock(ctx context.Context, lease *Lease) error {
	paths, err := s.keptPaths()
	if err != nil {
		return err
	}
	s.bound.stocked = "" // If two versions do not fit, the other gives way.
	s.bound.stocking.Store(&lease.gen.Key)
	paths = slices.DeleteFunc(paths, func(path string) bool {
		_, err := snapshot.Resolve(lease.Snapshot(), path)
		return errors.Is(err, fs.ErrNotExist) && !format.IsStale(err)
	})
	if len(paths) > 0 {
		err = lease.pinAndFetch(ctx, paths)
	}
	if err == nil {
		s.bound.stocked = lease.gen.Key
	}
	return err
}

func (l *Lease) pinAndFetch(ctx context.Context, paths []string) error {
	s := l.syncer
	return s.bound.quota.UnpinOnFailure(s.cache.GenerationDir(l.gen.Key), func() error { return l.gen.image.Prefetch(ctx, paths) })
}

func (s *Syncer) prefetchedPath() string { return filepath.Join(s.slotDir(), prefetchedFile) }

func (s *Syncer) keptPaths() ([]string, error) {
	var kept prefetched
	data, err := os.ReadFile(s.prefetchedPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(data, rawpath.JSON(&kept)); err != nil {
		return nil, fmt.Errorf("%s is damaged, so remove it and prefetch again: %w", s.prefetchedPath(), err)
	}
	return kept.Paths, nil
}

// notePrefetched records paths that were fetched for gen, for later versions to keep too.
// With none, it records the root.
func (s *Syncer) notePrefetched(ctx context.Context, gen cache.Key, paths []string) error {
	if s.bound.quota == nil {
		return nil
	}
	if len(paths) == 0 {
		paths = []string{"."}
	}
	return s.exclusively(ctx, func() error { return s.addKeptPaths(ctx, gen, paths) })
}

func (s *Syncer) addKeptPaths(ctx context.Context, gen cache.Key, paths []string) error {
	kept, err := s.keptPaths()
	if err != nil {
		return err
	}
	data, err := json.Marshal(rawpath.JSON(prefetched{slices.Compact(slices.Sorted(slices.Values(append(kept, paths...))))}))
	if err == nil {
		err = durable.WriteFile(s.prefetchedPath(), data, 0o600)
	}
	if err != nil || gen == s.cache.State().Current {
		return err
	}
	// An update has come between.
	s.bound.stocked = ""
	return s.stockCurrent(ctx)
}

// leased returns the generations that somebody uses, from the last fetched on.
func (g *generations) leased() (leased []cache.Generation) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, open := range g.open {
		if open.users > 0 {
			leased = append(leased, open.Generation)
		}
	}
	slices.SortFunc(leased, func(a, b cache.Generation) int { return b.Fetched.Compare(a.Fetched) })
	return leased
}
