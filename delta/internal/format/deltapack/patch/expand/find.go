// Package expand finds the compressed parts of a file, replaces them by their content, and
// compresses that to the very same bytes again. A small change of content changes most of
// a compressed stream, so only content is worth comparing.
package expand

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
)

// MaxPlain bounds the content of one part.
const MaxPlain = 64 << 20

// minStored leaves alone the parts that are hardly longer than their description.
const minStored = 24

// Part is a compressed stream in a file, without any header or checksum that lies around it.
type Part struct {
	Method
	// Offset and Stored are its place, and Plain the size of its content.
	Offset, Stored, Plain int
}

// End returns the offset that follows the part.
func (p Part) End() int { return p.Offset + p.Stored }

// signature starts something that may hold parts. Formats are known by nothing else, so
// it does not matter what a file is called, or what else is in it.
type signature struct {
	magic string
	// before is how many earlier bytes read looks at.
	before int
	// read visits the parts of what starts at a position.
	read func(f *finder, at int) error
}

var signatures = [256]*signature{
	'P':  {"PK\x03\x04", 0, (*finder).zipMember},
	0x1f: {"\x1f\x8b\x08", 0, (*finder).gzipMember},
	0x78: {"\x78", elfHeaderSize, (*finder).elfSection},
	0xfd: {"\xfd7zXZ\x00", 0, (*finder).xzStream},
	0x28: {"\x28\xb5\x2f\xfd", 0, (*finder).zstdFrame},
	0x02: {"\x02\x21\x4c\x18", 0, (*finder).lz4Frame},
}

// IsArchive reports whether a file with this start is compressed, or has compressed members.
func IsArchive(head []byte) bool {
	if len(head) == 0 {
		return false
	}
	s := signatures[head[0]]
	return s != nil && s.before == 0 && bytes.HasPrefix(head, []byte(s.magic))
}

var (
	errOther = errors.New("it is something else")
	le       = binary.LittleEndian
)

type finder struct {
	data  []byte
	room  func() []byte
	visit func(Part, []byte)
	// done is the end of the last part.
	done int
}

// Find calls visit with each part of data, in order, and with its content. It decompresses
// into what room returns, which it calls only when it needs to.
//
// With more, data is only the start of a file. Find then stops before a part that is cut
// short, and returns the position from which to go on.
func Find(data []byte, more bool, room func() []byte, visit func(part Part, content []byte)) (resume int) {
	f := &finder{data: data, room: room, visit: visit}
	for at := 0; at < len(data); at++ {
		s := signatures[data[at]]
		if s == nil || !bytes.HasPrefix(data[at:], []byte(s.magic)) {
			continue
		}
		if err := s.read(f, at); more && errors.Is(err, io.ErrUnexpectedEOF) {
			return max(at-s.before, f.done)
		}
		at = max(at, f.done-1)
	}
	return len(data)
}

// header returns the bytes from a position on, of which there must be at least size.
func (f *finder) header(at, size int) ([]byte, error) {
	if at+size > len(f.data) {
		return nil, io.ErrUnexpectedEOF
	}
	return f.data[at:], nil
}

func (f *finder) part(at int, method Method) error {
	data, err := f.header(at, 1)
	if err != nil {
		return err
	}
	room := f.room()
	plain, stored, err := method.decompress(room, data)
	if err != nil {
		return err
	}
	if f.done = at + stored; stored >= minStored && plain > 0 {
		f.visit(Part{method, at, stored, plain}, room[:plain])
	}
	return nil
}

func (f *finder) zipMember(at int) error {
	const headerSize, deflated = 30, 8
	h, err := f.header(at, headerSize)
	if err != nil || le.Uint16(h[8:]) != deflated {
		return err
	}
	return f.part(at+headerSize+int(le.Uint16(h[26:]))+int(le.Uint16(h[28:])), Method{Codec: Deflate})
}

func (f *finder) gzipMember(at int) error {
	const hasSum, hasExtra, hasName, hasComment, reserved, maxText = 2, 4, 8, 16, 0xe0, 4096
	size := 10
	h, err := f.header(at, size+2)
	if err != nil || h[3]&reserved != 0 {
		return err
	}
	if h[3]&hasExtra != 0 {
		size += 2 + int(le.Uint16(h[size:]))
	}
	for _, text := range []byte{hasName, hasComment} {
		if h[3]&text != 0 {
			size += 1 + bytes.IndexByte(h[min(size, len(h)):min(size+maxText, len(h))], 0)
		}
	}
	if h[3]&hasSum != 0 {
		size += 2
	}
	return f.part(at+size, Method{Codec: Deflate})
}

// elfHeaderSize is that of the header of a compressed section, in a 64-bit ELF file.
const elfHeaderSize = 24

// elfSection takes a zlib stream that follows such a header, its 32-bit form, or GNU's older one.
func (f *finder) elfSection(at int) error {
	const zlibHeaderSize, zlibType, maxAlignment = 2, 1, 64
	if at < elfHeaderSize || at+zlibHeaderSize > len(f.data) || binary.BigEndian.Uint16(f.data[at:])%31 != 0 {
		return errOther
	}
	h := f.data[at-elfHeaderSize:]
	if le.Uint64(h) == zlibType && le.Uint64(h[16:]) <= maxAlignment ||
		le.Uint32(h[12:]) == zlibType && le.Uint32(h[20:]) <= maxAlignment || string(h[12:16]) == "ZLIB" {
		return f.part(at+zlibHeaderSize, Method{Codec: Deflate})
	}
	return errOther
}

func (f *finder) lz4Frame(at int) error { return f.part(at+4, Method{Codec: LZ4}) }

func (f *finder) zstdFrame(at int) error { return f.part(at, Method{Codec: Zstd}) }

func (f *finder) xzStream(at int) error {
	const streamHeaderSize = 12
	h, err := f.header(at, streamHeaderSize)
	if err != nil {
		return err
	}
	checkSize := 0
	if check := int(h[7] & 15); check > 0 {
		checkSize = 4 << ((check - 1) / 3)
	}
	for block := at + streamHeaderSize; ; block += (f.done-block+3)&^3 + checkSize {
		if h, err = f.header(block, 1); err != nil || h[0] == 0 {
			return err
		}
		size := 4 * (int(h[0]) + 1)
		if h, err = f.header(block, size+lzma2PropertiesAt+1); err != nil {
			return err
		}
		method, ok := xzMethod(h[:size], h[size:])
		if !ok {
			return errOther
		}
		if err := f.part(block+size, method); err != nil {
			return err
		}
	}
}
