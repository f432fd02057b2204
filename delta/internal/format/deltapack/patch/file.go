package patch

import (
	"bytes"
	"encoding/binary"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/window"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
)

// The first lines of the later versions.
const (
	brotliMagic = "deltapack patch 2\n"
	magic       = "deltapack patch 3\n"
)

const (
	// maxWindowLeaves bounds the sources of a window, and its targets.
	maxWindowLeaves = 4096
	// maxNamed bounds those of all windows together.
	maxNamed = 1 << 21
	// Brotli is tried on any stream of up to smallStream bytes.
	smallStream = 16 << 10
)

// segment is some windows whose streams are compressed together.
type segment struct {
	windows []leaves
	// offset and size are its place in the file. The publisher has its bytes in stored.
	offset, size int
	stored       []byte
	// made sums the sizes of its targets, for the publisher.
	made int
}

// leaves are those that a window reads and makes.
type leaves struct{ sources, targets []object.Address }

func writeFile(segments []*segment, records script) ([]byte, error) {
	index := object.AppendNumbers(nil, uint64(len(segments)))
	var c cursors
	for _, s := range segments {
		index = object.AppendNumbers(index, uint64(len(s.stored)), uint64(len(s.windows)))
		for _, w := range s.windows {
			index = appendAddresses(appendAddresses(index, w.sources, &c.source[object.Leaf]), w.targets, &c.made[object.Leaf])
		}
	}
	file, err := appendStreams([]byte(magic), brotliLimit, index)
	if err != nil {
		return nil, err
	}
	for _, s := range segments {
		file = append(file, s.stored...)
	}
	return appendStreams(file, brotliLimit, records.control, records.literals)
}

func appendAddresses(b []byte, addresses []object.Address, cursor *uint64) []byte {
	b = object.AppendNumbers(b, uint64(len(addresses)))
	for _, address := range addresses {
		b = appendAddress(b, address, cursor)
	}
	return b
}

func appendStreams(b []byte, brotliUpTo int, streams ...[]byte) ([]byte, error) {
	for _, plain := range streams {
		stored, err := compressStream(plain, brotliUpTo)
		if err != nil {
			return nil, err
		}
		b = object.AppendBytes(b, stored)
	}
	return b, nil
}

// readStreams reads all of data. The streams have at most maxStream bytes together.
func readStreams(data []byte, memory *offheap.Arena, streams ...*[]byte) (err error) {
	d, room := object.NewDecoder(data), maxStream
	for _, stream := range streams {
		if *stream, err = decompressStream(d.Bytes(len(data)), room, memory); err != nil {
			return err
		}
		room -= len(*stream)
	}
	return d.End("patch")
}

// writeSegment returns the streams as a segment has them.
func writeSegment(streams *window.Streams, brotliForText int) ([]byte, error) {
	stored, err := appendStreams(nil, smallStream, streams[:window.Text]...)
	if err != nil {
		return nil, err
	}
	text, digits := splitDigits(streams[window.Text])
	return appendStreams(stored, brotliForText, text, digits)
}

func readSegment(stored []byte, memory *offheap.Arena) (*window.Decoders, error) {
	var streams window.Streams
	var places []*[]byte
	for i := range streams {
		places = append(places, &streams[i])
	}
	var digits []byte
	err := readStreams(stored, memory, append(places, &digits)...)
	if err == nil {
		streams[window.Text], err = joinDigits(streams[window.Text], digits)
	}
	in := new(window.Decoders)
	for i, stream := range streams {
		in[i] = object.NewDecoder(stream)
	}
	return in, err
}

// indexEnd returns where the index ends in a file that starts with head, or 0 if it has none.
func indexEnd(head []byte) int {
	rest, found := bytes.CutPrefix(head, []byte(magic))
	size, header := binary.Uvarint(rest)
	if !found || header <= 0 || size > packfile.MaxPatchSize {
		return 0
	}
	return len(magic) + header + int(size)
}

// readIndex reads the start of a file of the given size, and returns where its segments end.
func readIndex(head []byte, fileSize int) (segments []*segment, end int, err error) {
	var memory offheap.Arena
	defer memory.Free()
	var index []byte
	if end = indexEnd(head); end == 0 || end > len(head) {
		return nil, 0, object.Invalid("the patch is cut short")
	}
	if err := readStreams(head[len(magic):end], &memory, &index); err != nil {
		return nil, 0, err
	}
	d, named := object.NewDecoder(index), 0
	var c cursors
	addresses := func(cursor *uint64) []object.Address {
		list := make([]object.Address, d.Count(min(maxWindowLeaves, maxNamed-named)))
		for i := range list {
			*cursor += uint64(d.Signed())
			list[i] = object.AddressOf(object.Leaf, *cursor)
		}
		named += len(list)
		return list
	}
	windows := 0
	for range d.Count(maxKnown) {
		s := &segment{offset: end, size: int(d.Int(int64(fileSize - end)))}
		s.windows = make([]leaves, d.Count(maxKnown-windows))
		for i := range s.windows {
			s.windows[i] = leaves{addresses(&c.source[object.Leaf]), addresses(&c.made[object.Leaf])}
			d.Require(len(s.windows[i].targets) > 0)
		}
		segments, end, windows = append(segments, s), end+s.size, windows+len(s.windows)
	}
	return segments, end, d.End("patch's index")
}

// readFile reads a patch of any version. The script may point into memory.
func readFile(file []byte, memory *offheap.Arena) (segments []*segment, s script, err error) {
	if !bytes.HasPrefix(file, []byte(magic)) {
		s, err = readEarlierFile(file, memory)
		return nil, s, err
	}
	segments, end, err := readIndex(file, len(file))
	if err == nil {
		err = readStreams(file[end:], memory, &s.control, &s.literals)
	}
	return segments, s, err
}

// readEarlierFile reads a patch of version 1 or 2, which has only records, and one method for all streams.
func readEarlierFile(file []byte, memory *offheap.Arena) (s script, err error) {
	rest, isBrotli := bytes.CutPrefix(file, []byte(brotliMagic))
	d, method := object.NewDecoder(rest), byte(inBrotli)
	if !isBrotli {
		method = inZstd
		if d, err = packfile.PatchFile.Open(file); err != nil {
			return s, err
		}
	}
	var text, digits []byte
	for _, stream := range []*[]byte{&s.control, &text, &digits} {
		if *stream, err = decompressStream(append([]byte{method}, d.Bytes(len(file))...), maxStream, memory); err != nil {
			return s, err
		}
	}
	if err := d.End("patch"); err != nil {
		return s, err
	}
	s.literals, err = joinDigits(text, digits)
	return s, err
}
