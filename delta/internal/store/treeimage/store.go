package treeimage

import (
	"errors"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/internal/base/lru"
)

// ErrMissing reports content that is not in the store, or was found damaged.
var ErrMissing = packs.ErrMissing

// Store holds content by hash in a cache's pack store. It is safe for concurrent use.
// What was put survives a kill, and a power cut once an image is built.
type Store struct {
	*sharedStore
	// stream is set in the store that a [Fetcher] is given for a file too large to store.
	stream *stream
}

// sharedStore is what all tree images of a cache have in common.
type sharedStore struct {
	packs *packs.Store
	quota *quota.Quota
	parts openParts
	// learnt has the block hashes of large files that were published without any.
	learnt *lru.Cache[fileID, *blockInfo]
	// unopened has, by directory, the function that stops sparing the metadata of an image
	// which has been built and is yet to be opened.
	unopened sync.Map
	// lostMetadata has the next tree written whole, which replaces what was lost.
	lostMetadata atomic.Bool
}

// OpenStore returns the store of env's cache, which the syncer closes.
func OpenStore(env *format.Env) (*Store, error) {
	store, err := env.OpenStore()
	if err != nil {
		return nil, err
	}
	return storeIn(store), nil
}

func storeIn(store *packs.Store) *Store {
	return packs.Singleton(store, func(store *packs.Store) *Store {
		s := &Store{sharedStore: &sharedStore{
			packs: store, quota: store.Quota(),
			learnt: lru.New[fileID](learntBudget, func(info *blockInfo) int { return min(len(info.table.Sums), learntBudget/2) }),
		}}
		s.quota.Add(closedParts{store})
		return s
	})
}

// Close closes the pack store, for a caller that has no syncer.
func (s *Store) Close() error { return s.packs.Close() }

// Has reports whether c is here, as far as is known without reading it.
func (s *Store) Has(c Content) bool {
	return c.Size == 0 || s.packs.Has(c.key()) || s.stream.takes(c) && s.stream.done.Load()
}

// Open returns a reader of c that never fetches. Its reads fail with ErrMissing
// when c is absent or damaged; damaged content is absent from then on.
func (s *Store) Open(c Content) *io.SectionReader { return s.packs.Reader(c.key(), c.Size) }

var copyBuffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

// copyFrom returns a function that copies r to its argument.
func copyFrom(r io.Reader) func(io.Writer) error {
	return func(w io.Writer) error {
		buf := copyBuffers.Get().(*[256 << 10]byte)
		defer copyBuffers.Put(buf)
		_, err := io.CopyBuffer(w, r, buf[:])
		return err
	}
}

// Put stores what r holds as c. See [Store.Write].
func (s *Store) Put(c Content, r io.Reader) error { return s.Write(c, copyFrom(r)) }

// Write stores what fill writes as c. Nothing is kept or readable unless fill
// succeeds and the bytes have c's size and hash; else the error matches
// format.ErrMismatch, from the first byte too many on. fill may use the store.
func (s *Store) Write(c Content, fill func(io.Writer) error) error {
	checked := func(w io.Writer) error { return c.check(w, fill) }
	if s.stream.takes(c) {
		return s.stream.write(checked)
	}
	return s.packs.Write(c.key(), c.Size, checked)
}

// metadata names an object that no mirror could supply again: a directory or a
// file's block checksums. Such objects are stored twice, and never evicted.
type metadata struct {
	key  packs.Key
	size int64
}

func (m metadata) copies() [2]packs.Key {
	twin := m.key
	twin[0] ^= 0x80
	return [2]packs.Key{m.key, twin}
}

// visitCopies passes over zero values.
func visitCopies(visit func(packs.Key), objects ...metadata) {
	for _, m := range objects {
		if copies := m.copies(); m.size > 0 {
			visit(copies[0])
			visit(copies[1])
		}
	}
}

// putCopy stores one of the copies of a metadata object, unless it is here.
func (s *Store) putCopy(k packs.Key, data []byte) error {
	if s.packs.Has(k) {
		return nil
	}
	return s.packs.Write(k, int64(len(data)), func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

// readMetadata reads whichever copy is good.
func (s *Store) readMetadata(m metadata) ([]byte, error) {
	data := make([]byte, m.size)
	read := func() bool {
		copies := m.copies()
		return s.packs.Read(copies[0], m.size, data, 0) == nil || s.packs.Read(copies[1], m.size, data, 0) == nil
	}
	if read() || s.packs.Heal() == nil && read() {
		return data, nil
	}
	s.lostMetadata.Store(true)
	return nil, &fs.PathError{Op: "read", Path: s.packs.Dir(), Err: errTreeLost}
}

var errTreeLost = errors.New("part of the file list is damaged beyond repair; the next version replaces it, or remove the cache")
