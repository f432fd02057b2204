package treeimage

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/format"
)

// ErrMissing reports content that is not in the store, or was found damaged.
var ErrMissing = errors.New("not in the cache")

// Store holds content by hash for all generations of a cache. It is safe for
// concurrent use. What was put survives a kill, and a power cut once an image is built.
type Store struct {
	dir string
	// maintenance serialises whatever replaces indexes or removes packs. Its holder
	// may read indexes without mu.
	maintenance sync.Mutex
	// changes counts objects added and lost.
	changes atomic.Uint64
	// lostMetadata has the next tree written whole, which replaces what was lost.
	lostMetadata atomic.Bool

	// Finding garbage means walking every tree, so it waits until there may be enough.
	// suspect bounds the bytes that have become garbage since the last walk, roots
	// are the trees at the last collection, and markDue overrides both.
	suspect atomic.Int64
	roots   []record
	markDue atomic.Bool
	// marked is set once this process has looked for garbage.
	marked bool

	mu         sync.RWMutex
	nextID     uint32
	packs      map[uint32]*pack
	idle       []*pack          // unsealed, and held by no writer
	unwritable []*pack          // unsealed, but full or from an earlier process
	recent     map[key]location // in no index yet
	indexes    []*index         // newest first
	rotten     map[location]struct{}
	images     map[*Image]struct{}
	tenant     Tenant

	partsMu sync.Mutex
	parts   []*part
	// partFilesMu keeps eviction from the files of a part that is being opened. Eviction may
	// not wait for partsMu, whose holder may be waiting for a transfer that evicts.
	partFilesMu sync.Mutex

	eviction
}

// OpenStore returns the store of env's cache, which the syncer closes.
func OpenStore(env *format.Env) (*Store, error) {
	return format.OpenStore(env, func(dir string) (*Store, error) {
		s, err := openStore(dir)
		if err == nil {
			s.bound(env.Quota)
		}
		return s, err
	})
}

// Has reports whether c is here, as far as is known without reading it.
func (s *Store) Has(c Content) bool { return c.Size == 0 || s.has(c.key()) }

func (s *Store) has(k key) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	_, ok := s.locate(k)
	return ok
}

// locate and usable need the lock.
func (s *Store) locate(k key) (location, bool) {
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
	_, rotten := s.rotten[at.bundle()]
	return !rotten && s.packs[at.pack] != nil
}

// Open returns a reader of c that never fetches. Its reads fail with ErrMissing
// when c is absent or damaged; damaged content is absent from then on.
func (s *Store) Open(c Content) *io.SectionReader {
	return io.NewSectionReader(objectReader{s, c.key(), c.Size}, 0, c.Size)
}

type objectReader struct {
	store *Store
	key   key
	size  int64
}

func (r objectReader) ReadAt(p []byte, off int64) (int, error) {
	if err := r.store.read(r.key, r.size, p, off); err != nil {
		return 0, err
	}
	return len(p), nil
}

var errLostToRot = fmt.Errorf("%w: %w", ErrMissing, errRotten)

// read fills p, which lies within the object.
func (s *Store) read(k key, size int64, p []byte, off int64) error {
	if len(p) == 0 {
		return nil
	}
	s.mu.RLock()
	at, found := s.locate(k)
	good := found && at.size == size && s.packs[at.pack].read(k, at, p, off) == nil
	s.mu.RUnlock()
	switch {
	case good:
		s.touch(at.pack)
		return nil
	case !found:
		return ErrMissing
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rotten[at] = struct{}{}
	s.changes.Add(1)
	return errLostToRot
}

// Put stores what r holds as c. See [Store.Write].
func (s *Store) Put(c Content, r io.Reader) error {
	return s.Write(c, func(w io.Writer) error {
		buf := batches.Get().(*batch)
		defer batches.Put(buf)
		_, err := io.CopyBuffer(w, r, buf[:])
		return err
	})
}

// Write stores what fill writes as c. Nothing is kept or readable unless fill
// succeeds and the bytes have c's size and hash; else the error matches
// format.ErrMismatch, from the first byte too many on. fill may use the store.
func (s *Store) Write(c Content, fill func(io.Writer) error) error {
	if d := s.diversionOf(c); d != nil {
		return d.tap(fill)
	}
	done, err := s.admit(c.Size)
	if err != nil {
		return err
	}
	defer done()
	w := s.newRecord(c.key(), c.Size)
	defer w.close()
	if err := c.check(w, fill); err != nil || s.Has(c) {
		return err
	}
	return w.commit()
}

// metadata names an object that no mirror could supply again: a directory or a
// file's block checksums. Such objects are stored twice.
type metadata struct {
	key  key
	size int64
}

func (m metadata) copies() [2]key {
	twin := m.key
	twin[0] ^= 0x80
	return [2]key{m.key, twin}
}

// putCopy stores one of the copies of a metadata object, unless it is here.
func (s *Store) putCopy(k key, data []byte) error {
	s.spareMetadata(k)
	if len(data) == 0 || s.has(k) {
		return nil
	}
	w := s.newRecord(k, int64(len(data)))
	defer w.close()
	if _, err := w.Write(data); err != nil {
		return err
	}
	return w.commit()
}

// readMetadata reads whichever copy is good.
func (s *Store) readMetadata(m metadata) ([]byte, error) {
	data := make([]byte, m.size)
	read := func() bool {
		copies := m.copies()
		return s.read(copies[0], m.size, data, 0) == nil || s.read(copies[1], m.size, data, 0) == nil
	}
	if read() || s.healIndexes() == nil && read() {
		return data, nil
	}
	s.lostMetadata.Store(true)
	return nil, &fs.PathError{Op: "read", Path: s.dir, Err: errTreeLost}
}

var errTreeLost = errors.New("part of the file list is damaged beyond repair; the next version replaces it, or remove the cache")
