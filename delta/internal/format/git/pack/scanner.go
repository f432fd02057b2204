// Package pack unpacks git's pack files as they arrive. A pack is untrusted: memory does
// not depend on the sizes that it states, and each object is named by hashing it.
package pack

import (
	"bufio"
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"io"

	"github.com/klauspost/compress/zlib"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
)

// The limits of a pack.
const (
	MaxObjects    = 5_000_000
	MaxObjectSize = 1 << 40
	// maxChain is the longest chain of deltas that git makes.
	maxChain = 4095
)

// The types of the entries that are no objects, but deltas.
const (
	offsetDelta gitobject.Type = 6
	refDelta    gitobject.Type = 7
)

// header starts an entry of a pack.
type header struct {
	kind gitobject.Type
	// offset is the entry's place in the pack, and size that of its data when inflated.
	offset, size int64
	// One of these names the base of a delta.
	baseOffset int64
	base       gitobject.ID
}

// scanner reads the entries of a pack in order.
type scanner struct {
	algorithm gitobject.Algorithm
	input     *summingReader
	buffered  *bufio.Reader
	inflater  io.Reader
	left      uint32
}

func newScanner(r io.Reader, a gitobject.Algorithm) (*scanner, error) {
	// This checksum only finds accidents, so plain SHA-1 does.
	digest := [...]func() hash.Hash{gitobject.SHA1: sha1.New, gitobject.SHA256: sha256.New}[a]()
	s := &scanner{algorithm: a, input: &summingReader{source: r, digest: digest}}
	s.buffered = bufio.NewReaderSize(s.input, 64<<10)
	var start [12]byte
	if _, err := io.ReadFull(s.buffered, start[:]); err != nil {
		return nil, s.explain(err)
	}
	if version := binary.BigEndian.Uint32(start[4:]); string(start[:4]) != "PACK" || version != 2 && version != 3 {
		return nil, gitobject.Invalid("the pack starts with %q", start[:8])
	}
	if s.left = binary.BigEndian.Uint32(start[8:]); s.left > MaxObjects {
		return nil, gitobject.Invalid("the pack has more than %d objects", MaxObjects)
	}
	return s, nil
}

// explain tells a failure to receive the pack from a fault in it.
func (s *scanner) explain(err error) error {
	switch {
	case s.input.err != nil:
		return s.input.err
	case errors.Is(err, gitobject.ErrInvalid):
		return err
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return gitobject.Invalid("the pack, or an object in it, ends early")
	}
	return gitobject.Invalid("the pack is damaged: %v", err)
}

func (s *scanner) offset() int64 { return s.input.count - int64(s.buffered.Buffered()) }

// next starts an entry, whose data is then read from s.
func (s *scanner) next() (h header, err error) {
	s.left--
	if h, err = s.readHeader(); err == nil && s.inflater == nil {
		s.inflater, err = zlib.NewReader(s.buffered)
	} else if err == nil {
		err = s.inflater.(zlib.Resetter).Reset(s.buffered, nil)
	}
	if err != nil {
		return h, s.explain(err)
	}
	return h, nil
}

func (s *scanner) readHeader() (h header, err error) {
	h.offset = s.offset()
	first, err := s.buffered.ReadByte()
	var high uint64
	if first&0x80 != 0 {
		high, err = binary.ReadUvarint(s.buffered)
	}
	if err != nil {
		return h, err
	}
	if high >= MaxObjectSize>>4 {
		return h, gitobject.Invalid("an object has %d bytes or more", int64(MaxObjectSize))
	}
	switch h.kind, h.size = gitobject.Type(first>>4&7), int64(high<<4)|int64(first&15); h.kind {
	case gitobject.CommitType, gitobject.TreeType, gitobject.BlobType, gitobject.TagType:
	case refDelta:
		raw := make([]byte, s.algorithm.Size())
		_, err = io.ReadFull(s.buffered, raw)
		h.base = s.algorithm.ID(raw)
	case offsetDelta:
		distance := int64(-1)
		for b := byte(0x80); b&0x80 != 0 && err == nil; {
			b, err = s.buffered.ReadByte()
			if distance = (distance+1)<<7 | int64(b&0x7f); distance > h.offset {
				return h, gitobject.Invalid("a delta's base lies before the pack")
			}
		}
		h.baseOffset = h.offset - distance
	default:
		err = gitobject.Invalid("the pack has an object of the unknown type %d", h.kind)
	}
	return h, err
}

// Read returns the inflated data of the present entry.
func (s *scanner) Read(p []byte) (int, error) {
	n, err := s.inflater.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = s.explain(err)
	}
	return n, err
}

// finish checks what follows the last entry.
func (s *scanner) finish() error {
	size := s.algorithm.Size()
	rest, err := s.buffered.Peek(size + 1)
	switch {
	case s.input.err != nil || len(rest) < size:
		return s.explain(err)
	case !bytes.Equal(rest, s.input.digest.Sum(nil)):
		return gitobject.Invalid("the pack does not end with its checksum")
	}
	return nil
}

// summingReader hashes all that passes but the last bytes, where the checksum stands.
type summingReader struct {
	source io.Reader
	digest hash.Hash
	tail   []byte
	count  int64
	// err is the source's failure, if any.
	err error
}

func (r *summingReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		r.err = err
	}
	r.count, r.tail = r.count+int64(n), append(r.tail, p[:n]...)
	if ready := len(r.tail) - r.digest.Size(); ready > 0 {
		r.digest.Write(r.tail[:ready])
		r.tail = append(r.tail[:0], r.tail[ready:]...)
	}
	return n, err
}
