package packs

import (
	"errors"
	"fmt"
	"slices"
)

// A bundle is one record that holds several objects, its members, in a form that only
// its writer can read: compressed together, for example. The record holds
// that payload and then the members' keys, and each member has a row in the index.

// The limits of a bundle.
const (
	MaxBundleMembers = 1<<memberBits - 1
	maxBundleSize    = 1<<bundleSizeBits - 1

	bundleSizeBits, memberBits = 28, 16
)

// bundleKey marks the records that are bundles. No hash has this value.
var bundleKey = Key([]byte("a bundle of objects, keys at end"))

// Bundle is the place of a bundle. The members of one bundle have equal values.
type Bundle struct{ at location }

// FindMember returns the bundle that holds an object, and its position there.
func (s *Store) FindMember(k Key) (b Bundle, position int, found bool) {
	at, found := s.find(k)
	return Bundle{at.bundle()}, int(at.member), found && at.members > 0
}

// PlainSize returns the size of an object that is in no bundle, and otherwise zero.
func (s *Store) PlainSize(k Key) int64 {
	if at, found := s.find(k); found && at.members == 0 {
		return at.size
	}
	return 0
}

// PutPlain stores, outside any bundle, an object of a tree that [Store.NoteRoot] knows.
func (s *Store) PutPlain(k Key, data []byte) error {
	w := s.newRecord(k, int64(len(data)))
	defer w.close()
	w.noted = true
	if _, err := w.Write(data); err != nil {
		return err
	}
	return w.commit()
}

// PutBundle stores a payload that holds the objects with the given keys.
func (s *Store) PutBundle(payload []byte, keys []Key) error {
	return s.putBundle(payload, keys, false)
}

func (s *Store) putBundle(payload []byte, keys []Key, moving bool) error {
	size := len(payload) + len(keys)*keySize + 2
	if len(keys) == 0 || len(keys) > MaxBundleMembers || size > maxBundleSize {
		return fmt.Errorf("cannot store %d objects in %d bytes as one bundle", len(keys), size)
	}
	trailer := make([]byte, 0, size-len(payload))
	for _, k := range keys {
		trailer = append(trailer, k[:]...)
	}
	w := s.newRecord(bundleKey, int64(size))
	defer w.close()
	w.members, w.moving, w.noted = keys, moving, true
	if _, err := w.Write(payload); err != nil {
		return err
	}
	if _, err := w.Write(le.AppendUint16(trailer, uint16(len(keys)))); err != nil {
		return err
	}
	return w.commit()
}

// BundleContent is a bundle as it was stored.
type BundleContent struct {
	Payload []byte
	keys    []byte
}

// Key returns the key of the member at a position.
func (c BundleContent) Key(position int) Key { return Key(c.keys[position*keySize:]) }

// Len counts the members.
func (c BundleContent) Len() int { return len(c.keys) / keySize }

// ReadBundle reads a bundle into buf, which it grows if need be. The error matches
// ErrMissing when the bundle is gone or damaged; its members are absent from then on.
func (s *Store) ReadBundle(b Bundle, buf *[]byte) (BundleContent, error) {
	s.mu.RLock()
	content, err := BundleContent{}, ErrMissing
	if p := s.use(b.at.pack); p != nil {
		content, err = p.readBundle(b.at, buf)
	}
	s.mu.RUnlock()
	if errors.Is(err, ErrDamaged) {
		s.DiscardBundle(b)
	}
	return content, err
}

// DiscardBundle takes a bundle for damaged. Its members are missing from then on.
func (s *Store) DiscardBundle(b Bundle) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.damaged[b.at] = struct{}{}
	s.changes.Add(1)
}

func (p *pack) readBundle(at location, buf *[]byte) (BundleContent, error) {
	if at.size < 2 || at.size > maxBundleSize {
		return BundleContent{}, ErrDamaged
	}
	data := slices.Grow((*buf)[:0], int(at.size))[:at.size]
	*buf = data
	if err := p.read(bundleKey, at, data, 0); err != nil {
		return BundleContent{}, err
	}
	end := len(data) - 2
	start := end - int(le.Uint16(data[end:]))*keySize
	if start < 0 {
		return BundleContent{}, ErrDamaged
	}
	return BundleContent{Payload: data[:start], keys: data[start:end]}, nil
}

// scanObjects is [pack.scan], but reports the members of a bundle in its place.
func (p *pack) scanObjects(size int64, found func(Key, location)) {
	var buf []byte
	p.scan(size, func(k Key, at location) {
		if k != bundleKey {
			found(k, at)
		} else if content, err := p.readBundle(at, &buf); err == nil {
			for i := range content.Len() {
				found(content.Key(i), at.ofMember(i, content.Len()))
			}
		}
	})
}

// bundle returns the location of the record itself.
func (at location) bundle() location { return at.ofMember(0, 0) }

func (at location) ofMember(position, members int) location {
	at.member, at.members = uint16(position), uint16(members)
	return at
}

// share is the space that an object takes in its pack: for a member, an equal part of the bundle's.
func (at location) share() int64 { return RecordSize(at.size) / int64(max(at.members, 1)) }

// packedSize is the last field of an index row. A plain size never reaches the top bits.
func (at location) packedSize() uint64 {
	return uint64(at.size) | uint64(at.member)<<bundleSizeBits | uint64(at.members)<<(bundleSizeBits+memberBits)
}

func (at location) withPackedSize(packed uint64) location {
	if at.members = uint16(packed >> (bundleSizeBits + memberBits)); at.members > 0 {
		at.member, packed = uint16(packed>>bundleSizeBits), packed&maxBundleSize
	}
	at.size = int64(packed)
	return at
}

// moveMembers copies some members of one bundle, in order of position, to a new bundle.
func (s *Store) moveMembers(members []object, buf *[]byte) error {
	content, err := s.ReadBundle(Bundle{members[0].at.bundle()}, buf)
	if err != nil {
		return err
	}
	var positions []int
	for _, o := range members {
		if i := int(o.at.member); i < content.Len() && content.Key(i) == o.key {
			positions = append(positions, i)
		}
	}
	if len(positions) == 0 {
		return nil
	}
	var keys []Key
	if s.Thin == nil || len(positions) == content.Len() {
		for i := range content.Len() {
			keys = append(keys, content.Key(i))
		}
		return s.putBundle(content.Payload, keys, true)
	}
	for _, i := range positions {
		keys = append(keys, content.Key(i))
	}
	payload, err := s.Thin(content.Payload, positions)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrMissing, err)
	}
	return s.putBundle(payload, keys, true)
}
