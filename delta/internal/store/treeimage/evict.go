package treeimage

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
)

// eviction is the part of a Store that gives up content to a quota. It goes a pack at
// a time, so packs are then small. What must stay is first moved to another pack.
type eviction struct {
	quota *quota.Quota
	// writing bounds the bytes of the objects that are half written.
	writing     *semaphore.Weighted
	writingSize int64
	lastRead    sync.Map // From the id of a pack to a time in nanoseconds.

	// sparing guards what must stay, and is held while a pack is evicted.
	sparing sync.Mutex
	// metadata has what no mirror could supply again: all that was put since the last
	// collection, and that of the walked images.
	metadata map[key]struct{}
	walked   map[*Image]bool
	// kept is the content of keptFile in keptDir.
	kept    map[key]struct{}
	keptDir string
	// keeping orders the changes of those files.
	keeping sync.Mutex

	watchers  sync.Map // Has the functions given to AfterEviction, by address.
	openParts sync.Map // Has the keys of Store.parts, for those who cannot wait for its lock.

	large largeFiles
}

// bound offers the store's content to a quota, which may be nil.
func (s *Store) bound(q *quota.Quota) {
	s.quota, s.writingSize = q, q.MaxObject()
	s.writing = semaphore.NewWeighted(s.writingSize)
	s.forgetMetadata()
	q.Add(s)
}

// fullPack is the size at which a pack takes no more objects.
func (s *Store) fullPack() int64 { return min(packLimit, s.quota.Unit()) }

func (s *Store) touch(pack uint32) {
	if s.quota != nil {
		s.lastRead.Store(pack, time.Now().UnixNano())
	}
}

// admit waits until an object can be written without others pushing the cache past its size.
func (s *Store) admit(size int64) (done func(), err error) {
	switch {
	case size <= int64(len(batch{})) || !s.quota.Evicts():
		return func() {}, nil
	case size > s.writingSize:
		return func() {}, s.quota.CheckKept(context.Background(), size)
	}
	return func() { s.writing.Release(size) }, s.writing.Acquire(context.Background(), size)
}

func (s *Store) spareMetadata(k key) {
	if s.quota != nil {
		s.sparing.Lock()
		defer s.sparing.Unlock()
		s.metadata[k] = struct{}{}
	}
}

// forgetMetadata may be called only while no image is being built.
func (s *Store) forgetMetadata() {
	s.sparing.Lock()
	defer s.sparing.Unlock()
	s.metadata, s.walked = map[key]struct{}{}, map[*Image]bool{}
}

func (s *Store) openImages() []*Image {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Keys(s.images))
}

// spared lists by pack the objects that must stay. It needs the sparing lock.
func (s *Store) spared() map[uint32][]object {
	for _, img := range s.openImages() {
		if !s.walked[img] {
			s.walked[img] = s.walk(context.Background(), "", &img.manifest.root, &record{}, s.noteMetadata) == nil
		}
	}
	kept := s.keptBy(s.quota.Current())
	byPack := map[uint32][]object{}
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, keys := range []map[key]struct{}{s.metadata, kept} {
		for k := range keys {
			if at, ok := s.locate(k); ok {
				byPack[at.pack] = append(byPack[at.pack], object{k, at})
			}
		}
	}
	return byPack
}

func (s *Store) noteMetadata(_ string, r *record) (enter bool, err error) {
	if m := cmp.Or(r.listing, r.blocks); m.size > 0 {
		for _, k := range m.copies() {
			s.metadata[k] = struct{}{}
		}
	}
	return true, nil
}

// Victims implements [quota.Holder].
func (s *Store) Victims() []quota.Victim {
	victims := s.closedParts()
	s.sparing.Lock()
	spared := s.spared()
	s.sparing.Unlock()
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, p := range s.packs {
		var staying int64
		for _, o := range spared[p.id] {
			staying += o.at.share()
		}
		// Moving what stays must be worth while, and need little room.
		const leastGain = 8
		freed := p.size - staying
		if s.inWritersHands(p) || freed <= staying/leastGain || staying > max(2*s.fullPack(), freed/2) {
			continue
		}
		victims = append(victims, quota.Victim{LastUse: s.lastUse(p), Bytes: freed, Evict: func() error { return s.evictPack(p) }})
	}
	return victims
}

// inWritersHands needs the lock.
func (s *Store) inWritersHands(p *pack) bool {
	return !p.sealed && !slices.Contains(s.idle, p) && !slices.Contains(s.unwritable, p)
}

func (s *Store) lastUse(p *pack) (nanoseconds int64) {
	if info, err := p.file.Stat(); err == nil {
		nanoseconds = info.ModTime().UnixNano()
	}
	if read, ok := s.lastRead.Load(p.id); ok {
		nanoseconds = max(nanoseconds, read.(int64))
	}
	return nanoseconds
}

var errBusy = errors.New("in use")

func (s *Store) evictPack(p *pack) error {
	s.mu.Lock()
	busy := s.inWritersHands(p)
	if i := slices.Index(s.idle, p); i >= 0 {
		s.idle, s.unwritable = slices.Delete(s.idle, i, i+1), append(s.unwritable, p)
	}
	s.mu.Unlock()
	if busy {
		return errBusy
	}
	if err := s.removeSparing(p); err != nil {
		return err
	}
	s.lastRead.Delete(p.id)
	s.changes.Add(1)
	for _, img := range s.openImages() {
		img.noteIfIncomplete()
	}
	s.watchers.Range(func(evicted, _ any) bool {
		(*evicted.(*func()))()
		return true
	})
	return nil
}

// AfterEviction has evicted called whenever objects have been evicted, until ctx ends.
// It may read and flush the store, but not put anything there.
func (s *Store) AfterEviction(ctx context.Context, evicted func()) {
	s.watchers.Store(&evicted, nil)
	context.AfterFunc(ctx, func() { s.watchers.Delete(&evicted) })
}

func (s *Store) removeSparing(p *pack) error {
	s.sparing.Lock()
	defer s.sparing.Unlock()
	if spared := s.spared(); len(spared[p.id]) > 0 {
		return s.rewrite([]*pack{p}, spared)
	}
	return s.removePacks([]*pack{p})
}

// closedParts returns the partial files that are not open, each as one victim.
func (s *Store) closedParts() (victims []quota.Victim) {
	s.eachPartFile(func(k key, path string) {
		info, err := os.Lstat(path)
		if _, open := s.openParts.Load(k); err != nil || open || filepath.Ext(path) == mapSuffix {
			return
		}
		victims = append(victims, quota.Victim{LastUse: info.ModTime().UnixNano(), Bytes: quota.Usage(path), Evict: func() error {
			s.partFilesMu.Lock()
			defer s.partFilesMu.Unlock()
			if _, open := s.openParts.Load(k); open {
				return errBusy
			}
			_ = os.Remove(s.partPath(k, mapSuffix))
			return os.Remove(path)
		}})
	})
	return victims
}
