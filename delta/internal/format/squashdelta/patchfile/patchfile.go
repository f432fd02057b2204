// Package patchfile makes, applies and describes .sqdelta files. It knows no
// mirror and no cache.
//
// A delta is a VCDIFF stream between two expanded images. An expanded image is
// the image with some compressed blocks zeroed, then those blocks decompressed,
// then their list and a header. The delta file starts with the header and the
// list of the old image. The format has no checksum, so callers verify the result.
package patchfile

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/compress/vcdiff"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	magic      = 0x5371ceb4
	headerSize = 16
	entrySize  = 12

	// MaxImageSize follows from the format's 32-bit offsets.
	MaxImageSize = math.MaxUint32
	// maxBlockSize is the largest block of SquashFS.
	maxBlockSize = 1 << 20
	// maxBlocks bounds the memory of a block list.
	maxBlocks = 1 << 21
	// maxExpandedSize bounds the work that a small delta can ask for.
	maxExpandedSize = 16 * MaxImageSize
)

// errCorrupt marks a delta that is damaged or belongs to another image.
var errCorrupt = errors.New("damaged SquashDelta")

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errCorrupt, fmt.Sprintf(format, args...))
}

// block is a compressed block of an image that the expanded image holds decompressed.
type block struct {
	offset, size, expandedSize uint32
}

func (b block) end() int64 { return int64(b.offset) + int64(b.size) }

func (b block) sizes() [2]uint32 { return [2]uint32{b.size, b.expandedSize} }

func (b block) span() byterange.Range {
	return byterange.Range{Offset: int64(b.offset), Length: int64(b.size)}
}

// blockList says how an image is expanded. Its blocks ascend and do not overlap.
type blockList struct {
	compression Compression
	blocks      []block
}

func (l blockList) appendHeader(b []byte) []byte {
	return appendWords(b, magic, 0, uint32(l.compression), uint32(len(l.blocks)))
}

func (l blockList) appendEntries(b []byte) []byte {
	for _, block := range l.blocks {
		b = appendWords(b, block.offset, block.size, block.expandedSize)
	}
	return b
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.BigEndian.AppendUint32(b, word)
	}
	return b
}

// storedSize is the size of the header and the entries together.
func (l blockList) storedSize() int64 { return headerSize + entrySize*int64(len(l.blocks)) }

// expandedSize is the size of all blocks, decompressed.
func (l blockList) expandedSize() (size int64) {
	for _, b := range l.blocks {
		size += int64(b.expandedSize)
	}
	return size
}

// startsAt reports whether one of the blocks does.
func (l blockList) startsAt(offset int64) bool {
	_, found := slices.BinarySearchFunc(l.blocks, offset, func(b block, offset int64) int { return cmp.Compare(int64(b.offset), offset) })
	return found
}

// fits reports whether all blocks lie within an image of the given size.
func (l blockList) fits(imageSize int64) bool {
	return imageSize >= 0 && (len(l.blocks) == 0 || l.blocks[len(l.blocks)-1].end() <= imageSize)
}

// HasMagic reports whether a file that starts with head is a delta.
func HasMagic(head []byte) bool {
	return len(head) >= 4 && binary.BigEndian.Uint32(head) == magic
}

// parseHeader reads the header of a file of the given size, which also holds the entries.
func parseHeader(header []byte, fileSize int64) (compression Compression, count int, err error) {
	if !HasMagic(header) {
		return 0, 0, corrupt("the magic number is missing")
	}
	if flags := binary.BigEndian.Uint32(header[4:]); flags != 0 {
		return 0, 0, corrupt("it has the unknown flags %#x", flags)
	}
	compression = Compression(binary.BigEndian.Uint32(header[8:]))
	if len(compression.candidates()) == 0 {
		return 0, 0, corrupt("it names the unknown compression %#08x", uint32(compression))
	}
	claimed := int64(binary.BigEndian.Uint32(header[12:]))
	if claimed > maxBlocks {
		return 0, 0, corrupt("it lists %d blocks, above the limit of %d", claimed, maxBlocks)
	}
	if headerSize+claimed*entrySize > fileSize {
		return 0, 0, corrupt("it is truncated within its list of %d blocks", claimed)
	}
	return compression, int(claimed), nil
}

func parseEntries(entries []byte) ([]block, error) {
	blocks := make([]block, len(entries)/entrySize)
	var end int64
	for i := range blocks {
		entry := entries[i*entrySize:]
		b := block{binary.BigEndian.Uint32(entry), binary.BigEndian.Uint32(entry[4:]), binary.BigEndian.Uint32(entry[8:])}
		if min(b.size, b.expandedSize) == 0 || max(b.size, b.expandedSize) > maxBlockSize {
			return nil, corrupt("block %d has an impossible size", i)
		}
		if int64(b.offset) < end {
			return nil, corrupt("block %d is out of order", i)
		}
		blocks[i], end = b, b.end()
	}
	return blocks, nil
}

// deltaFile is an opened delta.
type deltaFile struct {
	file *io.SectionReader
	old  blockList
	info vcdiff.Info
}

func openDelta(file *io.SectionReader) (*deltaFile, error) {
	if file.Size() < headerSize {
		return nil, corrupt("it is truncated within its header")
	}
	header := make([]byte, headerSize)
	if err := readAt(file, header, 0); err != nil {
		return nil, err
	}
	compression, count, err := parseHeader(header, file.Size())
	if err != nil {
		return nil, err
	}
	entries := make([]byte, count*entrySize)
	if err := readAt(file, entries, headerSize); err != nil {
		return nil, err
	}
	d := &deltaFile{file: file, old: blockList{compression: compression}}
	if d.old.blocks, err = parseEntries(entries); err != nil {
		return nil, err
	}
	if d.info, err = vcdiff.Describe(d.stream()); err != nil {
		return nil, err
	}
	if d.info.TargetSize < headerSize || d.info.TargetSize > maxExpandedSize {
		return nil, corrupt("it is truncated or expands to an impossible size (%d bytes)", d.info.TargetSize)
	}
	return d, nil
}

// stream returns the VCDIFF stream from its start.
func (d *deltaFile) stream() io.Reader {
	return io.NewSectionReader(d.file, d.old.storedSize(), d.file.Size()-d.old.storedSize())
}

// readAt fills p. Unlike ReadAt, it never reports the end of the file together with success.
func readAt(r io.ReaderAt, p []byte, offset int64) error {
	if n, err := r.ReadAt(p, offset); n < len(p) {
		return err
	}
	return nil
}

// Info is what a delta says without its old image.
type Info struct {
	Compression Compression
	// OldBlocks is the number of blocks to decompress in the old image, and
	// OldExpanded their size afterwards.
	OldBlocks   int
	OldExpanded int64
	// Stream describes the VCDIFF stream, whose target is the expanded new image.
	Stream vcdiff.Info
}

// Describe checks the structure of a delta and sums it up.
func Describe(delta *io.SectionReader) (Info, error) {
	d, err := openDelta(delta)
	if err != nil {
		return Info{}, err
	}
	return Info{d.old.compression, len(d.old.blocks), d.old.expandedSize(), d.info}, nil
}
