// Package objecttest keeps objects in memory, for tests.
package objecttest

import (
	"bytes"
	"io/fs"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// Store is a source and a sink. Only views may be concurrent.
type Store struct {
	// Data has the objects, and Viewed counts the bytes that were read.
	Data   map[object.Hash][]byte
	Viewed int

	refs    [object.Kinds]map[object.Hash]object.Ref
	issued  uint64
	viewing sync.Mutex
}

// New returns an empty store.
func New() *Store {
	return &Store{Data: map[object.Hash][]byte{}, refs: [...]map[object.Hash]object.Ref{{}, {}}}
}

// Put implements [object.Sink].
func (s *Store) Put(kind object.Kind, data []byte) (object.Ref, error) {
	hash := object.Sum(data)
	if _, held := s.refs[kind][hash]; !held {
		s.issued++
		s.refs[kind][hash] = object.Ref{Hash: hash, Address: object.AddressOf(kind, s.issued), Size: int32(len(data))}
		s.Data[hash] = bytes.Clone(data)
	}
	return s.refs[kind][hash], nil
}

// View implements [object.Source].
func (s *Store) View(ref object.Ref, use func([]byte)) error {
	data, held := s.Data[ref.Hash]
	if !held || len(data) != int(ref.Size) {
		return fs.ErrNotExist
	}
	s.viewing.Lock()
	s.Viewed += len(data)
	s.viewing.Unlock()
	use(data)
	return nil
}

// Size sums the objects.
func (s *Store) Size() (size int) {
	for _, data := range s.Data {
		size += len(data)
	}
	return size
}
