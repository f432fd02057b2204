// Package packs keeps objects under their keys, for all generations of a cache. It knows
// nothing of what they mean: a [RootSource] says which ones a generation needs, and a
// [User] which ones must not be evicted. docs/internals/tree-images.md describes the files.
package packs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"reflect"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
)

var (
	// ErrMissing reports an object that is not in the store.
	ErrMissing = errors.New("not in the cache")
	// ErrDamaged reports one that failed its checksum, and is missing from then on. It matches ErrMissing.
	ErrDamaged = fmt.Errorf("%w: its copy there is damaged", ErrMissing)
)

// Key names an object. Keys must be spread as evenly as hashes are.
type Key [keySize]byte

const keySize = 32

// Store is safe for concurrent use. What was written survives a kill, and after
// [Store.Flush] a power cut.
type Store struct {
	dir        string
	quota      *quota.Quota
	account    account
	sources    map[string]RootSource
	incomplete func(generationDir string)
	// Thin returns a bundle's payload with only the members at the given rising positions.
	// Whoever writes bundles sets it while the store is opened: see [RegisterRoots].
	Thin func(payload []byte, positions []int) ([]byte, error)
	// changes counts objects added and lost.
	changes atomic.Uint64
	// writing bounds the bytes of the objects that are half written to maxWriting.
	writing    *semaphore.Weighted
	maxWriting int64
	singletons sync.Map

	// maintenance serialises whatever replaces indexes or removes packs. Its holder
	// may read indexes without mu.
	maintenance sync.Mutex
	// sweeping is held during a sweep, and guards their count.
	sweeping sync.Mutex
	sweeps   int

	mu         sync.RWMutex
	nextID     uint32
	packs      map[uint32]*pack
	idle       []*pack          // unsealed, and held by no writer
	unwritable []*pack          // unsealed, but full or from an earlier process
	recent     map[Key]location // in no index yet
	indexes    []*index         // newest first
	damaged    map[location]struct{}
	users      map[*User]struct{}
}

// Singleton returns the one value of its type that goes with a store, such as a cache that
// all generations share. Callers that come at once may each create one, of which one is used.
func Singleton[T any](s *Store, create func(*Store) T) T {
	value, found := s.singletons.Load(reflect.TypeFor[T]())
	if !found {
		value, _ = s.singletons.LoadOrStore(reflect.TypeFor[T](), create(s))
	}
	return value.(T)
}

// Quota returns the bound of the store's cache, which may be nil.
func (s *Store) Quota() *quota.Quota { return s.quota }

// Dir returns the store's directory.
func (s *Store) Dir() string { return s.dir }

// Changes returns a number that grows whenever an object is added, or one that may be wanted is lost.
func (s *Store) Changes() uint64 { return s.changes.Load() }

// Has reports whether an object is here, as far as is known without reading it.
func (s *Store) Has(k Key) bool {
	_, found := s.find(k)
	return found
}

func (s *Store) find(k Key) (location, bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.locate(k)
}

// locate and usable need the lock.
func (s *Store) locate(k Key) (location, bool) {
	if at, ok := s.recent[k]; ok && s.usable(at) {
		return at, true
	}
	for _, x := range s.indexes {
		if at, ok := x.rows().find(k); ok && s.usable(at) {
			return at, true
		}
	}
	return location{}, false
}

func (s *Store) usable(at location) bool {
	_, damaged := s.damaged[at.bundle()]
	return !damaged && s.packs[at.pack] != nil
}

// Read fills p, which lies within an object of the given size that is in no bundle.
func (s *Store) Read(k Key, size int64, p []byte, off int64) error {
	if len(p) == 0 {
		return nil
	}
	s.mu.RLock()
	at, found := s.locate(k)
	found = found && at.members == 0
	good := found && at.size == size && s.use(at.pack).read(k, at, p, off) == nil
	s.mu.RUnlock()
	switch {
	case good:
		return nil
	case !found:
		return ErrMissing
	}
	s.DiscardBundle(Bundle{at.bundle()})
	return ErrDamaged
}

// Reader returns a reader that calls [Store.Read].
func (s *Store) Reader(k Key, size int64) *io.SectionReader {
	return io.NewSectionReader(objectReader{s, k, size}, 0, size)
}

type objectReader struct {
	store *Store
	key   Key
	size  int64
}

func (r objectReader) ReadAt(p []byte, off int64) (int, error) {
	if err := r.store.Read(r.key, r.size, p, off); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Discard takes an object for damaged, with all others in its bundle. They are missing from then on.
func (s *Store) Discard(k Key) {
	if at, found := s.find(k); found {
		s.DiscardBundle(Bundle{at.bundle()})
	}
}

// Write stores what fill writes, unless fill fails or the object is here by then. It must
// write exactly size bytes, and may use the store.
func (s *Store) Write(k Key, size int64, fill func(io.Writer) error) error {
	// What is half written cannot be evicted, so large objects take turns.
	switch {
	case size <= int64(len(batch{})) || !s.quota.Evicts():
	case size > s.maxWriting:
		if err := s.quota.CheckRoom(context.Background(), size); err != nil {
			return err
		}
	default:
		_ = s.writing.Acquire(context.Background(), size) // Only its context could fail it.
		defer s.writing.Release(size)
	}
	w := s.newRecord(k, size)
	defer w.close()
	if err := fill(w); err != nil || size == 0 || s.Has(k) {
		return err
	}
	return w.commit()
}
