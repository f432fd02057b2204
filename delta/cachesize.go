package delta

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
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

// bound holds a cache to [Options.CacheSize], and has each current generation keep the paths
// that were prefetched. It knows no mirror and no key. With no size, it keeps nothing.
type bound struct {
	opts        *Options
	cache       *cache.Cache
	generations *generations
	// quota is nil, and still usable, when there is no size.
	quota *quota.Quota
	// stocked is the generation that is known to have all the kept paths. It is guarded by
	// Syncer.updating, as prefetchedFile is.
	stocked cache.Key
	// stocking is the generation for which an update is fetching them, or nil.
	stocking atomic.Pointer[cache.Key]
	// unlisted says that prefetchedFile was absent at the last look.
	unlisted atomic.Bool
}

func (b *bound) dir() string { return filepath.Dir(b.cache.StoreDir()) }

// start brings a cache that has just been opened within its size.
func (b *bound) start() error {
	switch size := b.opts.CacheSize; {
	case size == 0:
		return nil
	case size < quota.Min:
		return fmt.Errorf("%w: --cache-size must be at least %d bytes", ErrOptions, quota.Min)
	}
	// An update that fails for what the mirror lacks must not ask for the next one at once.
	report := b.opts.OnTrouble
	b.opts.OnTrouble = func(err error, stale bool) { report(err, stale && b.stocking.Load() == nil) }
	// Nothing is evicted until all generations have said what they need.
	var ready atomic.Bool
	b.quota = quota.New(quota.Config{
		Dir: b.dir(), Size: b.opts.CacheSize, Versions: b.versionsOnDisk, Pinned: b.pinnedDirs,
		Evicts: func() bool { return ready.Load() && b.isLazy() },
	})
	b.quota.Add(fileimage.Leftovers(filepath.Dir(b.cache.GenerationDir("any"))))
	for _, gen := range b.generations.acquireAll() {
		b.generations.release(gen) // It stays open.
	}
	ready.Store(true)
	b.unpinIfUnlisted(b.opts.Resuming)
	// A mount that goes on must not fail, and has yet to open the dropped versions that
	// its open files use.
	if b.opts.Resuming {
		return nil
	}
	if err := b.quota.Reserve(context.Background(), 0); err != nil {
		return fmt.Errorf("%w, or remove the cache", err)
	}
	return nil
}

func (b *bound) isLazy() bool {
	if b.opts.Lazy {
		return true
	}
	state := b.cache.State()
	current, _ := state.Find(state.Current)
	return current.Format != "" && Format(current.Format).OnDemand()
}

// versionsOnDisk counts the kept versions and the next. A lazy cache also counts the old ones
// that are still in use, since its images can stay lazy to make room for those.
func (b *bound) versionsOnDisk() int {
	others := 0
	if b.isLazy() {
		next := *cmp.Or(b.stocking.Load(), new(cache.Key))
		others = len(slices.DeleteFunc(b.generations.all(), func(gen cache.Generation) bool { return gen.Key == next }))
	}
	return max(b.opts.Keep, others) + 1
}

// pinnedDirs is that of [quota.Config]: the generation that is about to become current, the
// current one, and then the others that are leased, from the newest on.
func (b *bound) pinnedDirs() (dirs []string, updating bool) {
	current := b.cache.State().Current
	first := *cmp.Or(b.stocking.Load(), &current)
	keys := slices.Compact([]cache.Key{first, current})
	for _, gen := range b.generations.leased() {
		if gen.Key != first && gen.Key != current {
			keys = append(keys, gen.Key)
		}
	}
	for _, key := range keys {
		dirs = append(dirs, b.cache.GenerationDir(key))
	}
	return dirs, first != current
}

// stock fetches and pins those of the kept paths that a generation has. The others stay
// listed, since a later version may have them again.
func (b *bound) stock(ctx context.Context, gen *generation) error {
	paths, err := b.keptPaths()
	if err != nil {
		return err
	}
	b.stocked = "" // If two versions do not fit, the other gives way.
	b.stocking.Store(&gen.Key)
	paths = slices.DeleteFunc(paths, func(path string) bool {
		_, err := snapshot.Resolve(gen.image.Snapshot(), path)
		return errors.Is(err, fs.ErrNotExist) && !format.IsStale(err)
	})
	if len(paths) > 0 {
		err = b.prefetch(ctx, gen, paths)
	}
	if err == nil {
		b.stocked = gen.Key
	}
	return err
}

// prefetch fetches paths, which stay pinned unless that fails.
func (b *bound) prefetch(ctx context.Context, gen *generation, paths []string) error {
	return b.quota.UnpinOnFailure(b.cache.GenerationDir(gen.Key), func() error { return gen.image.Prefetch(ctx, paths) })
}

func (b *bound) prefetchedPath() string { return filepath.Join(b.dir(), prefetchedFile) }

// unpinIfUnlisted has the generations keep nothing more, once prefetchedFile has been deleted.
// When mounts are resumed, the pins of fixed and older versions may be for other reasons, and stay.
func (b *bound) unpinIfUnlisted(resuming bool) {
	_, err := os.Lstat(b.prefetchedPath())
	if unlisted := errors.Is(err, fs.ErrNotExist); b.quota == nil || b.unlisted.Swap(unlisted) || !unlisted {
		return
	}
	state := b.cache.State()
	retained := slices.Collect(maps.Values(state.References))
	for _, gen := range state.Generations {
		if !resuming || gen.Key == state.Current && !slices.Contains(retained, gen.Key) {
			b.quota.Unpin(b.cache.GenerationDir(gen.Key))
		}
	}
}

func (b *bound) keptPaths() ([]string, error) {
	var kept prefetched
	data, err := os.ReadFile(b.prefetchedPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(data, rawpath.JSON(&kept)); err != nil {
		return nil, fmt.Errorf("%s is damaged, so remove it and prefetch again: %w", b.prefetchedPath(), err)
	}
	return kept.Paths, nil
}

// keep adds to the kept paths. With none, it adds the root.
func (b *bound) keep(paths []string) error {
	kept, err := b.keptPaths()
	if err != nil {
		return err
	}
	if kept = append(kept, paths...); len(paths) == 0 {
		kept = append(kept, ".")
	}
	data, _ := json.Marshal(rawpath.JSON(prefetched{slices.Compact(slices.Sorted(slices.Values(kept)))})) // It holds only text.
	defer b.unpinIfUnlisted(false)
	return durable.WriteFile(b.prefetchedPath(), data, 0o600)
}

// CacheUse returns the bytes that the repository takes in its cache, and their limit,
// which is zero if there is none.
func (s *Syncer) CacheUse() (used, limit int64) { return quota.Usage(s.bound.dir()), s.opts.CacheSize }

// stockCurrent has the current generation fetch what it lacks of the kept paths.
func (s *Syncer) stockCurrent(ctx context.Context) error {
	if s.bound.quota == nil {
		return nil
	}
	defer s.bound.stocking.Store(nil)
	s.bound.unpinIfUnlisted(false)
	lease, err := s.Lease("")
	if err != nil {
		return nil // There is nothing to keep.
	}
	defer lease.Close()
	if lease.gen.Key == s.bound.stocked {
		return nil
	}
	return s.bound.stock(ctx, lease.gen)
}

// settleBound follows every update, failed ones too.
func (s *Syncer) settleBound(ctx context.Context) {
	if err := s.stockCurrent(ctx); err != nil && ctx.Err() == nil {
		s.opts.Log.Warn(fmt.Sprintf("what was prefetched is not all here for the current version: %v", err))
	}
}
