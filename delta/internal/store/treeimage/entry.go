package treeimage

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"sort"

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

func appendBytes(b, data []byte) []byte {
	return append(binary.AppendUvarint(b, uint64(len(data))), data...)
}

func appendNumbers(b []byte, numbers ...uint32) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, uint64(n))
	}
	return b
}

func appendMetadata(b []byte, m metadata) []byte {
	if b = binary.AppendUvarint(b, uint64(m.size)); m.size > 0 {
		b = append(b, m.key[:]...)
	}
	return b
}

func (r *record) append(b []byte) []byte {
	b = appendNumbers(appendBytes(b, r.name), uint32(r.mode), r.uid, r.gid)
	b = binary.AppendVarint(b, r.mtime)
	switch r.mode.Type() {
	case snapshot.TypeDir:
		return appendNumbers(appendMetadata(b, r.listing), r.subdirs, r.allBelow)
	case snapshot.TypeRegular:
		b = binary.AppendUvarint(b, uint64(r.content.Size))
		b = append(append(b, byte(r.content.Hash.algorithm)), r.content.Hash.Sum()...)
		b = appendMetadata(appendBytes(b, r.locator), r.blocks)
		return appendBytes(appendNumbers(b, r.links), r.target)
	case snapshot.TypeSymlink:
		return appendBytes(b, r.target)
	default:
		return appendNumbers(b, r.rdev)
	}
}

// decoder reads fields until one is bad, and zeros from then on.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) number(limit uint64) uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 || n > limit {
		d.rest, d.bad = nil, true
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func (d *decoder) uint32() uint32 { return uint32(d.number(1<<32 - 1)) }

func (d *decoder) take(n int) []byte {
	if n > len(d.rest) {
		d.rest, d.bad = nil, true
		return nil
	}
	field := d.rest[:n:n]
	d.rest = d.rest[n:]
	return field
}

func (d *decoder) bytes() []byte { return d.take(int(d.number(maxListBytes))) }

func (d *decoder) metadata() (m metadata) {
	if m.size = int64(d.number(maxListBytes)); m.size > 0 {
		copy(m.key[:], d.take(len(m.key)))
	}
	return m
}

func (d *decoder) record() (r record) {
	r.name, r.mode, r.uid, r.gid = d.bytes(), snapshot.Mode(d.uint32()), d.uint32(), d.uint32()
	zigzag := d.number(1<<64 - 1)
	r.mtime = int64(zigzag>>1) ^ -int64(zigzag&1)
	switch r.mode.Type() {
	case snapshot.TypeDir:
		r.listing, r.subdirs, r.allBelow = d.metadata(), d.uint32(), uint32(d.number(MaxEntries))
	case snapshot.TypeRegular:
		r.content.Size = int64(d.number(MaxFileSize))
		hash := &r.content.Hash
		hash.algorithm = Algorithm(d.number(uint64(len(algorithms) - 1)))
		copy(hash.sum[:], d.take(algorithms[hash.algorithm].size))
		r.locator, r.blocks, r.links, r.target = d.bytes(), d.metadata(), d.uint32(), d.bytes()
	case snapshot.TypeSymlink:
		r.target = d.bytes()
	default:
		r.rdev = d.uint32()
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
	for d := (decoder{rest: data}); len(d.rest) > 0; {
		l.offsets = append(l.offsets, uint32(len(data)-len(d.rest)))
		l.dirsBefore = append(l.dirsBefore, dirs)
		r := d.record()
		if r.mode.Type() == snapshot.TypeDir {
			dirs += 1 + r.allBelow
		}
		if d.bad || dirs > MaxEntries {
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

func (l *listing) record(i int) record {
	d := decoder{rest: l.data[l.offsets[i]:]}
	return d.record()
}

// nameOf returns the name of the record at the start of data.
func nameOf(data []byte) []byte {
	d := decoder{rest: data}
	return d.bytes()
}

func (l *listing) find(name string) (int, error) {
	i := sort.Search(len(l.offsets), func(i int) bool { return string(nameOf(l.data[l.offsets[i]:])) >= name })
	if i == len(l.offsets) || string(nameOf(l.data[l.offsets[i]:])) != name {
		return 0, fs.ErrNotExist
	}
	return i, nil
}
