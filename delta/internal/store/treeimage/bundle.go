package treeimage

import (
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
)

// A bundle is one record that holds several objects, its members, in a form that only
// the store's [Tenant] can read: compressed together, for example. The record holds
// that payload and then the members' keys, and each member has a row in the index.

// Key names a member of a bundle. It must be a hash.
type Key = key

// The limits of a bundle.
const (
	MaxBundleMembers = 1<<memberBits - 1
	maxBundleSize    = 1<<bundleSizeBits - 1

	bundleSizeBits, memberBits = 28, 16
	keySize                    = len(key{})
)

// bundleKey marks the records that are bundles. No hash has this value.
var bundleKey = key([]byte("a bundle of objects, keys at end"))

// Tenant is a format whose generations consist of bundled objects.
type Tenant interface {
	// Dropped estimates the bytes that have become garbage since the last [Tenant.Mark],
	// now that only these generations are left.
	Dropped(generationDirs []string) int64
	// Mark calls keep for each object that the generations need.
	Mark(generationDirs []string, keep func(Key)) error
	// Thin returns a payload that has only the members at the given rising positions.
	Thin(payload []byte, positions []int) ([]byte, error)
}

// TenantManifest is the file that a tenant must keep in each generation's directory.
// It keeps the store from collecting while the tenant is not there to be asked.
const TenantManifest = "objects"

// Lodge returns the store's tenant, which create makes the first time. It is given the
// store's directory, and may keep files there whose names are not hex numbers.
func (s *Store) Lodge(create func(dir string) Tenant) Tenant {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tenant == nil {
		s.tenant = create(s.dir)
	}
	return s.tenant
}

// Bundle is the place of a bundle. The members of one bundle have equal values.
type Bundle struct{ at location }

// FindMember returns the bundle that holds an object, and its position there.
func (s *Store) FindMember(k Key) (b Bundle, position int, found bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	at, found := s.locate(k)
	return Bundle{at.bundle()}, int(at.member), found && at.members > 0
}

// Changes returns a number that grows whenever an object is added, or one that may be wanted is lost.
func (s *Store) Changes() uint64 { return s.changes.Load() }

// Flush makes all that was put durable.
func (s *Store) Flush() error { return s.flush() }

// Heal rebuilds the indexes if one is damaged or all are gone.
func (s *Store) Heal() error { return s.healIndexes() }

// PutBundle stores a payload that holds the objects with the given keys.
func (s *Store) PutBundle(payload []byte, keys []Key) error {
	return s.putBundle(payload, keys, s.quota)
}

func (s *Store) putBundle(payload []byte, keys []Key, q *quota.Quota) error {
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
	w.members, w.quota = keys, q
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
func (c BundleContent) Key(position int) Key { return key(c.keys[position*keySize:]) }

// Len counts the members.
func (c BundleContent) Len() int { return len(c.keys) / keySize }

// ReadBundle reads a bundle into buf, which it grows if need be. The error matches
// ErrMissing when the bundle is gone or damaged; its members are absent from then on.
func (s *Store) ReadBundle(b Bundle, buf *[]byte) (BundleContent, error) {
	s.mu.RLock()
	p := s.packs[b.at.pack]
	content, err := BundleContent{}, ErrMissing
	if p != nil {
		s.touch(p.id)
		content, err = p.readBundle(b.at, buf)
	}
	s.mu.RUnlock()
	if errors.Is(err, errRotten) {
		s.Condemn(b)
		return content, errLostToRot
	}
	return content, err
}

// Condemn marks a bundle as damaged, which makes its members absent.
func (s *Store) Condemn(b Bundle) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rotten[b.at] = struct{}{}
	s.changes.Add(1)
}

func (p *pack) readBundle(at location, buf *[]byte) (BundleContent, error) {
	if at.size < 2 || at.size > maxBundleSize {
		return BundleContent{}, errRotten
	}
	data := slices.Grow((*buf)[:0], int(at.size))[:at.size]
	*buf = data
	if err := p.read(bundleKey, at, data, 0); err != nil {
		return BundleContent{}, err
	}
	end := len(data) - 2
	start := end - int(le.Uint16(data[end:]))*keySize
	if start < 0 {
		return BundleContent{}, errRotten
	}
	return BundleContent{Payload: data[:start], keys: data[start:end]}, nil
}

// scanObjects is [pack.scan], but reports the members of a bundle in its place.
func (p *pack) scanObjects(found func(key, location)) {
	var buf []byte
	p.scan(func(k key, at location) {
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
func (at location) share() int64 { return recordSize(at.size) / int64(max(at.members, 1)) }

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
	s.mu.RLock()
	tenant := s.tenant
	s.mu.RUnlock()
	if len(positions) == 0 {
		return nil
	}
	var keys []key
	if tenant == nil || len(positions) == content.Len() {
		for i := range content.Len() {
			keys = append(keys, content.Key(i))
		}
		return s.putBundle(content.Payload, keys, nil)
	}
	for _, i := range positions {
		keys = append(keys, content.Key(i))
	}
	payload, err := tenant.Thin(content.Payload, positions)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrMissing, err)
	}
	return s.putBundle(payload, keys, nil)
}
