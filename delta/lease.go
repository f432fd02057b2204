package delta

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/container"
)

// ErrNoVersion matches the error for a version that the cache cannot serve.
var ErrNoVersion = errors.New("not in the cache")

// Lease keeps one generation open, and on disk, until it is closed. It is safe for
// concurrent use.
type Lease struct {
	syncer *Syncer
	gen    *generation
	// record describes the generation while the state does not.
	record cache.Generation
	once   sync.Once
}

// Lease opens a version that is in the cache, by its name or its ID, with no network. The
// empty version means the current one. One that only another lease keeps counts too.
func (s *Syncer) Lease(version string) (*Lease, error) {
	for {
		gen, ok := s.findCached(version)
		if !ok {
			break
		}
		lease, err := s.lease(gen)
		if err == nil {
			if err := lease.checkVerifiable(); err != nil {
				lease.Close()
				return nil, err
			}
		}
		if !errors.Is(err, ErrNoVersion) {
			return lease, err
		}
		// An update may have dropped it just now.
		if again, _ := s.findCached(version); again.Key == gen.Key {
			break
		}
	}
	if version == "" {
		return nil, fmt.Errorf("%s is %w", s.origin.Label, ErrNoVersion)
	}
	return nil, fmt.Errorf("version %s is %w", version, ErrNoVersion)
}

// findCached is find among all that can be leased. What is only open from before a change
// of the source, or a rewind, has lost its name.
func (s *Syncer) findCached(version string) (cache.Generation, bool) {
	state := s.cache.State()
	return s.find(state, slices.DeleteFunc(s.generations.allIn(state), func(gen cache.Generation) bool {
		_, listed := state.Find(gen.Key)
		return !listed && gen.Epoch != state.Epoch && (versionOf(gen).ID != version || !gen.IDIsHash())
	}), version)
}

// find returns the first trusted one among the generations that is the given version.
func (s *Syncer) find(state cache.State, among []cache.Generation, version string) (cache.Generation, bool) {
	among = slices.DeleteFunc(among, func(gen cache.Generation) bool { return !s.trusts(gen) })
	if version == "" {
		return cache.State{Generations: among}.Find(state.Current)
	}
	return named(among, version, versionOf)
}

func (s *Syncer) lease(gen cache.Generation) (*Lease, error) { return s.leaseAs(asListed, gen, "") }

func (s *Syncer) leaseAs(as standing, gen cache.Generation, localPath string) (*Lease, error) {
	open, err := s.generations.acquire(gen, as, localPath)
	if err != nil {
		return nil, err
	}
	return &Lease{syncer: s, gen: open, record: gen}, nil
}

func (s *Syncer) openImage(gen cache.Generation, localPath string) (*generation, error) {
	known, err := formatOptions{}.named(Format(gen.Format))
	if err != nil || len(known) != 1 {
		return nil, fmt.Errorf("version %s in the cache has the unknown format %q", gen.Version, gen.Format)
	}
	env := s.env(gen.Key, s.origin.Rebase(s.origin.Client, gen.File).Metered(nil))
	env.LocalPath = localPath
	image, err := known[0].Open(env, gen)
	return &generation{Generation: gen, image: image, client: env.Client}, err
}

func (s *Syncer) env(key cache.Key, client *fetch.Client) *format.Env {
	return &format.Env{
		Cache: s.cache, Client: client, Log: s.opts.Log, Trouble: s.opts.OnTrouble, Shared: &s.generations.shared, Quota: s.bound.quota,
		Choice:    container.Choice{Offset: s.opts.Offset, Partition: s.opts.Partition},
		Completed: func() { s.generations.later(func() { s.generations.setComplete(key, true) }) },
	}
}

// Clone returns another lease on the same generation. l must not be closed.
func (l *Lease) Clone() *Lease {
	l.syncer.generations.addUser(l.gen)
	return &Lease{syncer: l.syncer, gen: l.gen, record: l.record}
}

// Close ends the lease. No read may be under way. Closing again does nothing. A version
// that the cache does not keep leaves the disk after its last lease.
func (l *Lease) Close() { l.once.Do(func() { l.syncer.generations.release(l.gen) }) }

// Snapshot returns the generation's tree.
func (l *Lease) Snapshot() snapshot.Snapshot { return l.gen.image.Snapshot() }

// Version describes the generation.
func (l *Lease) Version() Version {
	gen, ok := l.syncer.cache.State().Find(l.gen.Key)
	if !ok {
		gen = l.record
	}
	return versionOf(gen)
}

// Progress returns the bytes of the image that are here, and its bytes in all.
func (l *Lease) Progress() (have, total int64) { return l.gen.image.Progress() }

func (l *Lease) complete() bool {
	have, total := l.Progress()
	return have == total
}

// Prefetch fetches what is missing at or below the paths, which are relative to the
// root. With none it completes the image.
func (l *Lease) Prefetch(ctx context.Context, paths ...string) error {
	s := l.syncer
	s.bound.unpinIfUnlisted(false)
	if err := l.fetch(ctx, paths); err != nil || s.bound.quota == nil {
		return err
	}
	return s.exclusively(ctx, func() error {
		if err := s.bound.keep(paths); err != nil || l.gen.Key == s.cache.State().Current {
			return err
		}
		s.bound.stocked = "" // An update has come between.
		return s.stockCurrent(ctx)
	})
}

// Fill completes this version alone. Unlike [Lease.Prefetch], it does not make a bounded
// cache keep all of each later version too.
func (l *Lease) Fill(ctx context.Context) error { return l.fetch(ctx, nil) }

// fetch is Prefetch for this generation alone: later ones do not inherit the paths.
func (l *Lease) fetch(ctx context.Context, paths []string) error {
	err := l.syncer.bound.prefetch(ctx, l.gen, paths)
	if err == nil && l.complete() {
		l.syncer.generations.setComplete(l.gen.Key, true)
	}
	return err
}

// Verification is the result of checking a stored image, in bytes.
type Verification = format.Verification

// Verify checks every stored byte, and with repair fetches the bad ones again.
// Damage is a result, not an error.
func (l *Lease) Verify(ctx context.Context, repair bool) (Verification, error) {
	return l.gen.image.Verify(ctx, repair)
}

// Trim frees the memory that caches decompressed content. Reading fills it again.
func (l *Lease) Trim() { l.gen.image.Trim() }
