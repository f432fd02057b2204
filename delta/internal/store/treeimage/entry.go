package treeimage

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"math"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

// record is one entry of a directory object. Its slices point into the object.
type record struct {
	name     []byte
	mode     snapshot.Mode
	uid, gid uint32
	mtime    int64

	// A directory.
	listing  metadata
	subdirs  uint32 // directly in it
	allBelow uint32 // directories at any depth

	// A regular file.
	content Content
	locator []byte
	blocks  metadata
	links   uint32
	// target is a symlink's, or the path of the name that owns a hard link's node.
	target []byte

	rdev uint32
}

func appendMetadata(b []byte, m metadata) []byte {
	if b = binary.AppendUvarint(b, uint64(m.size)); m.size > 0 {
		b = append(b, m.key[:]...)
	}
	return b
}

func (r *record) append(b []byte) []byte {
	b = object.AppendNumbers(object.AppendBytes(b, r.name), uint64(r.mode), uint64(r.uid), uint64(r.gid))
	b = binary.AppendVarint(b, r.mtime)
	switch r.mode.Type() {
	case snapshot.TypeDir:
		return object.AppendNumbers(appendMetadata(b, r.listing), uint64(r.subdirs), uint64(r.allBelow))
	case snapshot.TypeRegular:
		b = object.AppendNumbers(b, uint64(r.content.Size), uint64(r.content.Hash.algorithm))
		b = appendMetadata(object.AppendBytes(append(b, r.content.Hash.Sum()...), r.locator), r.blocks)
		return object.AppendBytes(object.AppendNumbers(b, uint64(r.links)), r.target)
	case snapshot.TypeSymlink:
		return object.AppendBytes(b, r.target)
	default:
		return object.AppendNumbers(b, uint64(r.rdev))
	}
}

func decodeMetadata(d *object.Decoder) (m metadata) {
	if m.size = d.Int(maxListBytes); m.size > 0 {
		copy(m.key[:], d.Take(len(m.key)))
	}
	return m
}

func decodeRecord(d *object.Decoder) (r record) {
	number := func() uint32 { return uint32(d.Number(math.MaxUint32)) }
	r.name, r.mode, r.uid, r.gid, r.mtime = d.Bytes(maxListBytes), snapshot.Mode(number()), number(), number(), d.Signed()
	switch r.mode.Type() {
	case snapshot.TypeDir:
		r.listing, r.subdirs, r.allBelow = decodeMetadata(d), number(), uint32(d.Number(MaxEntries))
	case snapshot.TypeRegular:
		r.content.Size = d.Int(MaxFileSize)
		hash := &r.content.Hash
		hash.algorithm = Algorithm(d.Number(uint64(len(algorithms) - 1)))
		copy(hash.sum[:], d.Take(algorithms[hash.algorithm].size))
		r.locator, r.blocks, r.links, r.target = d.Bytes(maxListBytes), decodeMetadata(d), number(), d.Bytes(maxListBytes)
	case snapshot.TypeSymlink:
		r.target = d.Bytes(maxListBytes)
	default:
		r.rdev = number()
	}
	return r
}

func (r *record) attr() snapshot.Attr {
	attr := snapshot.Attr{Mode: r.mode, Nlink: 1, UID: r.uid, GID: r.gid, Rdev: r.rdev, Mtime: r.mtime}
	switch r.mode.Type() {
	case snapshot.TypeDir:
		attr.Nlink, attr.Size = 2+r.subdirs, 4096
	case snapshot.TypeRegular:
		attr.Nlink, attr.Size = r.links, r.content.Size
	case snapshot.TypeSymlink:
		attr.Size = int64(len(r.target))
	}
	return attr
}

// listing is a directory object: records in order of name. They are decoded at
// each use, which is quick and keeps a cached tree as small as it is on disk.
type listing struct {
	data    []byte
	offsets []uint32
	// dirsBefore counts, for each record, the directories at and below earlier ones.
	dirsBefore []uint32
}

var errBadListing = errors.New("malformed directory in the cache")

func parseListing(data []byte) (listing, error) {
	l := listing{data: data}
	var dirs uint32
	for d := object.NewDecoder(data); d.Len() > 0; {
		l.offsets = append(l.offsets, uint32(len(data)-d.Len()))
		l.dirsBefore = append(l.dirsBefore, dirs)
		r := decodeRecord(&d)
		if r.mode.Type() == snapshot.TypeDir {
			dirs += 1 + r.allBelow
		}
		if d.Failed() || dirs > MaxEntries {
			return listing{}, errBadListing
		}
	}
	return l, nil
}

func (s *Store) readListing(m metadata) (listing, error) {
	data, err := s.readMetadata(m)
	if err != nil {
		return listing{}, err
	}
	return parseListing(data)
}

func (l *listing) record(i int) record { return recordAt(l.data[l.offsets[i]:]) }

// recordAt returns the record at the start of data, and nameOf only its name.
func recordAt(data []byte) record {
	d := object.NewDecoder(data)
	return decodeRecord(&d)
}

func nameOf(data []byte) []byte {
	d := object.NewDecoder(data)
	return d.Bytes(maxListBytes)
}

func (l *listing) find(name string) (int, error) {
	i := sort.Search(len(l.offsets), func(i int) bool { return string(nameOf(l.data[l.offsets[i]:])) >= name })
	if i == len(l.offsets) || string(nameOf(l.data[l.offsets[i]:])) != name {
		return 0, fs.ErrNotExist
	}
	return i, nil
}
