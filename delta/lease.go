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
	"github.com/deltafs/deltafs/internal/filesystem/container"
	"github.com/deltafs/deltafs/snapshot"
)

// ErrNoVersion matches the error for a version that the cache cannot serve.
var ErrNoVersion = errors.New("not in the cache")

// generation is an open one. Its users are guarded by Syncer.mu.
type generation struct {
	cache.Generation
	image format.Image
	users int
	// parked is set while the syncer itself is a user, so that a fresh generation
	// is still open and warm when it is mounted.
	parked bool
}

// Lease keeps one generation open, and on disk, until it is closed. It is safe for
// concurrent use.
type Lease struct {
	syncer *Syncer
	gen    *generation
	once   sync.Once
}

// Lease opens a generation in the cache: the current one for the empty version.
func (s *Syncer) Lease(version string) (*Lease, error) {
	gen, ok := s.find(version)
	if ok {
		return s.lease(gen)
	}
	if version == "" {
		return nil, fmt.Errorf("%s is %w", s.origin.label, ErrNoVersion)
	}
	return nil, fmt.Errorf("version %s is %w", version, ErrNoVersion)
}

// find returns the trusted generation of a version, preferring the current one.
func (s *Syncer) find(version string) (cache.Generation, bool) {
	state := s.cache.State()
	if gen, ok := state.Find(state.Current); ok && s.trusts(gen) && (version == "" || version == gen.Version) {
		return gen, true
	}
	for _, gen := range slices.Backward(state.Generations) {
		if gen.Version == version && s.trusts(gen) {
			return gen, true
		}
	}
	return cache.Generation{}, false
}

func (s *Syncer) lease(gen cache.Generation) (*Lease, error) { return s.leaseFrom(gen, "") }

// leaseFrom reads a local image through localPath, if that is set.
func (s *Syncer) leaseFrom(gen cache.Generation, localPath string) (*Lease, error) {
	known, err := formatsNamed(Format(gen.Format))
	if err != nil || len(known) != 1 {
		return nil, fmt.Errorf("version %s in the cache has the unknown format %q", gen.Version, gen.Format)
	}
	if lease, err := s.leaseIfOpen(gen.Key); lease != nil || err != nil {
		return lease, err
	}
	s.opening.Lock()
	defer s.opening.Unlock()
	if lease, err := s.leaseIfOpen(gen.Key); lease != nil || err != nil {
		return lease, err
	}
	env := s.env(gen.Key, s.origin.rebase(s.origin.dir, gen.File))
	env.LocalPath = localPath
	image, err := known[0].Open(env, gen)
	if err != nil {
		return nil, err
	}
	open := &generation{Generation: gen, image: image, users: 1}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open[gen.Key] = open
	return &Lease{syncer: s, gen: open}, nil
}

func (s *Syncer) leaseIfOpen(key cache.Key) (*Lease, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, errClosed
	}
	open := s.open[key]
	if open == nil {
		return nil, nil
	}
	open.users++
	return &Lease{syncer: s, gen: open}, nil
}

// leaseAll opens every generation that can be, the current first, then the newest.
func (s *Syncer) leaseAll() []*Lease {
	var leases []*Lease
	state := s.cache.State()
	for _, gen := range slices.Backward(state.Generations) {
		if lease, err := s.lease(gen); err == nil && gen.Key == state.Current {
			leases = slices.Insert(leases, 0, lease)
		} else if err == nil {
			leases = append(leases, lease)
		}
	}
	return leases
}

func (s *Syncer) env(key cache.Key, client *fetch.Client) *format.Env {
	return &format.Env{
		Cache: s.cache, Client: client, Log: s.opts.Log, Trouble: s.opts.OnTrouble, Shared: &s.shared, Quota: s.bound.quota,
		Choice:    container.Choice{Offset: s.opts.Offset, Partition: s.opts.Partition},
		Completed: func() { s.later(func() { s.markComplete(key) }) },
	}
}

func (s *Syncer) markComplete(key cache.Key) {
	if gen, ok := s.cache.State().Find(key); !ok || gen.Complete {
		return
	}
	err := s.cache.Update(func(state *cache.State) {
		if gen, ok := state.Find(key); ok {
			gen.Complete = true
			state.Put(gen)
		}
	})
	if err != nil {
		s.opts.Log.Warn(err.Error())
	}
}

// park leaves a fresh generation open with the syncer, in place of the one before, so
// that the switch need not open it again.
func (l *Lease) park() {
	s := l.syncer
	s.mu.Lock()
	var earlier *Lease
	for _, open := range s.open {
		if open.parked {
			open.parked, earlier = false, &Lease{syncer: s, gen: open}
		}
	}
	l.gen.parked = true
	s.mu.Unlock()
	if earlier != nil {
		earlier.Close()
	}
}

// Clone returns another lease on the same generation. l must not be closed.
func (l *Lease) Clone() *Lease {
	l.syncer.mu.Lock()
	defer l.syncer.mu.Unlock()
	l.gen.users++
	return &Lease{syncer: l.syncer, gen: l.gen}
}

// Close ends the lease. No read may be under way. Closing again does nothing.
func (l *Lease) Close() {
	l.once.Do(func() {
		s := l.syncer
		if !s.release(l.gen) {
			return
		}
		if _, kept := s.cache.State().Find(l.gen.Key); !kept {
			s.later(func() { s.discard(l.gen.Key) })
		}
	})
}

// discard removes a generation that the state no longer lists, unless it is open again.
func (s *Syncer) discard(key cache.Key) {
	s.updating <- struct{}{}
	defer s.unlock()
	if s.tidy {
		s.collect()
		return
	}
	// It was resumed, and other leftovers may still be wanted by the first update.
	live := s.inUse()
	if err := s.cache.Sweep(func(other cache.Key) bool { return other != key || live[other] }); err != nil {
		s.opts.Log.Warn(fmt.Sprintf("removing an old generation: %v", err))
	}
}

// release reports whether it closed gen.
func (s *Syncer) release(gen *generation) bool {
	s.mu.Lock()
	gen.users--
	unused := gen.users == 0
	s.mu.Unlock()
	return unused && s.closeIf(func(open *generation) bool { return open == gen && open.users == 0 })
}

// closeIf closes the open generations that match, and reports whether there were any.
func (s *Syncer) closeIf(matches func(*generation) bool) bool {
	s.opening.Lock()
	defer s.opening.Unlock()
	var closing []*generation
	s.mu.Lock()
	for key, open := range s.open {
		if matches(open) {
			closing = append(closing, open)
			delete(s.open, key)
		}
	}
	s.mu.Unlock()
	for _, gen := range closing {
		if err := gen.image.Close(); err != nil {
			s.opts.Log.Warn(err.Error())
		}
	}
	return len(closing) > 0
}

// Snapshot returns the generation's tree.
func (l *Lease) Snapshot() snapshot.Snapshot { return l.gen.image.Snapshot() }

// Version describes the generation.
func (l *Lease) Version() Version {
	gen, ok := l.syncer.cache.State().Find(l.gen.Key)
	if !ok {
		gen = l.gen.Generation
	}
	return versionOf(gen)
}

// Progress returns the bytes of the image that are here, and its bytes in all.
func (l *Lease) Progress() (have, total int64) { return l.gen.image.Progress() }

// Prefetch fetches what is missing at or below the paths, which are relative to the
// root. With none it completes the image.
func (l *Lease) Prefetch(ctx context.Context, paths ...string) error {
	if err := l.fetch(ctx, paths); err != nil {
		return err
	}
	return l.syncer.notePrefetched(ctx, l.gen.Key, paths)
}

// fetch is Prefetch for this generation alone: later ones do not inherit the paths.
func (l *Lease) fetch(ctx context.Context, paths []string) error {
	if err := l.gen.image.Prefetch(ctx, paths); err != nil {
		return err
	}
	if have, total := l.Progress(); have == total {
		l.syncer.markComplete(l.gen.Key)
	}
	return nil
}

// Verification is the result of checking a stored image, in bytes.
type Verification struct {
	Checked  int64 `json:"checked"`
	Damaged  int64 `json:"damaged"`
	Repaired int64 `json:"repaired"`
}

// Verify checks every stored byte, and with repair fetches the bad ones again.
// Damage is a result, not an error.
func (l *Lease) Verify(ctx context.Context, repair bool) (Verification, error) {
	result, err := l.gen.image.Verify(ctx, repair)
	return Verification(result), err
}

// Trim frees the memory that caches decompressed content. Reading fills it again.
func (l *Lease) Trim() {
	if trimmer, ok := l.gen.image.(format.Trimmer); ok {
		trimmer.Trim()
	}
}
