package expand

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"github.com/klauspost/compress/zstd"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/redeflate"
	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

// Codec is a kind of compressed stream.
type Codec uint8

// The codecs, as patches number them.
const (
	Deflate Codec = iota
	// LZ4 is the blocks of a legacy frame, as in Linux's image.
	LZ4
	LZMA2
	Zstd
	codecs
)

// Method says how a part is compressed. [Find] leaves Level at 0.
type Method struct {
	Codec Codec
	// Level is the model for deflate, and the preset for LZMA2, plus 16 if extreme.
	Level uint8
	// Options has, for LZMA2, a byte each for the dictionary's size as xz writes it, the
	// properties and the branch filter, lowest first. For zstd it has the flags below.
	Options uint32
}

const (
	zstdHasSum = 1 << iota
	zstdHasSize
)

const (
	lz4Block          = 8 << 20
	lzma2Extreme      = 16
	lzma2PropertiesAt = 5
	// maxHistory and maxZstdLevel hold a compressor to some 100 MB of memory.
	maxHistory, maxZstdLevel = 8 << 20, 19
)

// levels are those worth trying, the likeliest first.
var levels = [codecs][]uint8{
	LZ4:   {9, 12, 0},
	LZMA2: {6, 6 + lzma2Extreme, 5, 4, 3, 2, 1, 0},
	Zstd:  {3, 19, 10, 9, 15, 6, 1},
}

var errUnsupported = errors.New("the method of compression is unknown, or needs too much memory")

// Memory estimates what the library takes to compress so many bytes.
func (m Method) Memory(plain int) int {
	switch m.Codec {
	case LZMA2:
		dictionary := int(m.lzma2().Dictionary)
		return 10*min(dictionary, plain) + min(2*dictionary, 64<<20)
	case Zstd:
		if m.Options&zstdHasSize == 0 { // The tables cannot be fitted to the content.
			return max(min(16*plain, 16*maxHistory), int(min(m.Level, maxZstdLevel))*5<<20)
		}
		return min(16*plain, 16*maxHistory)
	}
	return 0
}

func (m Method) lzma2() blockcodec.LZMA2 {
	size := min(m.Options&0xff, 38)
	return blockcodec.LZMA2{
		Preset: m.Level &^ lzma2Extreme, Extreme: m.Level&lzma2Extreme != 0,
		Dictionary: (2 | size&1) << (size/2 + 11), Properties: uint8(m.Options >> 8), Branches: uint8(m.Options >> 16),
	}
}

// xzMethod reads the header of a block of an xz file, and the start of its stream.
func xzMethod(header, stream []byte) (m Method, ok bool) {
	const hasStored, hasPlain, filterCount, lzma2Filter, usualProperties, withProperties = 0x40, 0x80, 3, 0x21, 0x5d, 0xc0
	flags, rest := header[1], header[2:]
	for _, size := range []byte{hasStored, hasPlain} {
		if flags&size != 0 {
			rest = rest[1+slices.IndexFunc(rest, func(b byte) bool { return b < 0x80 }):]
		}
	}
	m.Codec = LZMA2
	if flags&filterCount == 1 && len(rest) > 2 && rest[1] == 0 {
		m.Options, rest = uint32(rest[0])<<16, rest[2:]
	}
	if len(rest) < 3 || rest[0] != lzma2Filter || rest[1] != 1 {
		return m, false
	}
	properties := uint32(usualProperties)
	if stream[0] >= withProperties {
		properties = uint32(stream[lzma2PropertiesAt])
	}
	m.Options |= uint32(rest[2]) | properties<<8
	return m, true
}

// decompress reads the stream that src starts with into dst, and returns both lengths. Its
// error is io.ErrUnexpectedEOF if src ends too early.
func (m Method) decompress(dst, src []byte) (plain, stored int, err error) {
	switch m.Codec {
	case Deflate:
		return redeflate.Inflate(dst, src)
	case LZ4:
		return decompressLZ4(dst, src)
	case LZMA2:
		if stored, plain, err = blockcodec.MeasureLZMA2(src); err != nil {
			return 0, 0, err
		}
		if plain > len(dst) || min(plain, int(m.lzma2().Dictionary)) > maxHistory {
			return 0, 0, errUnsupported
		}
		plain, err = m.lzma2().Decode(dst, src[:stored])
	case Zstd:
		if stored, err = measureZstd(src); err == nil {
			plain, err = blockcodec.Decode(blockcodec.Zstd, dst, src[:stored])
		}
	default:
		err = errUnsupported
	}
	return plain, stored, err
}

// decompressLZ4 stops after the first block that is not full.
func decompressLZ4(dst, src []byte) (plain, stored int, err error) {
	for n := lz4Block; n == lz4Block && stored+4 <= len(src); plain += n {
		size := int(le.Uint32(src[stored:]))
		if size > lz4Block+lz4Block/128 {
			break
		}
		if stored += 4 + size; stored > len(src) {
			return 0, 0, io.ErrUnexpectedEOF
		}
		if n, err = blockcodec.Decode(blockcodec.LZ4, dst[plain:min(plain+lz4Block, len(dst))], src[stored-size:stored]); err != nil {
			return 0, 0, err
		}
	}
	return plain, stored, nil
}

// measureZstd returns the length of the frame that src starts with.
func measureZstd(src []byte) (size int, err error) {
	const blockHeaderSize, sumSize, repeated = 3, 4, 1
	var h zstd.Header
	if err := h.Decode(src); err != nil {
		return 0, err
	}
	if h.WindowSize > maxHistory || h.SingleSegment && h.FrameContentSize > maxHistory {
		return 0, errUnsupported
	}
	size = h.HeaderSize
	for last := false; !last; {
		if size+blockHeaderSize > len(src) {
			return 0, io.ErrUnexpectedEOF
		}
		block := int(le.Uint16(src[size:])) | int(src[size+2])<<16
		length := block >> 3
		if block>>1&3 == repeated {
			length = 1
		}
		size, last = size+blockHeaderSize+length, block&1 != 0
	}
	if h.HasCheckSum {
		size += sumSize
	}
	if size > len(src) {
		return 0, io.ErrUnexpectedEOF
	}
	return size, nil
}

// compress writes what the system's library makes of plain. It is not for deflate.
func (m Method) compress(out io.Writer, plain []byte) (err error) {
	var stored []byte
	switch {
	case m.Codec == LZ4:
		for block := range slices.Chunk(plain, lz4Block) {
			if stored, err = (blockcodec.Settings{Kind: blockcodec.LZ4, Level: int(m.Level)}).Encode(append(stored[:0], 0, 0, 0, 0), block); err != nil {
				return err
			}
			le.PutUint32(stored, uint32(len(stored)-4))
			if _, err := out.Write(stored); err != nil {
				return err
			}
		}
		return nil
	case m.Codec == LZMA2 && min(len(plain), int(m.lzma2().Dictionary)) <= maxHistory:
		stored, err = m.lzma2().Encode(plain)
	case m.Codec != Zstd || m.Level > maxZstdLevel:
		return errUnsupported
	case m.Options == zstdHasSize:
		stored, err = blockcodec.Settings{Kind: blockcodec.Zstd, Level: int(m.Level)}.Encode(nil, plain)
	default:
		return m.streamZstd(out, plain)
	}
	if err == nil {
		_, err = out.Write(stored)
	}
	return err
}

func (m Method) streamZstd(out io.Writer, plain []byte) error {
	var size int64
	if m.Options&zstdHasSize != 0 {
		size = int64(len(plain))
	}
	w, err := filecodec.Recipe{Kind: filecodec.Zstd, Level: int(m.Level), Command: m.Options&zstdHasSum != 0}.NewWriter(out, size)
	if err != nil {
		return err
	}
	_, err = w.Write(plain)
	return errors.Join(err, w.Close())
}

// expected is a writer that fails at the first byte that it does not expect.
type expected []byte

func (e *expected) Write(p []byte) (int, error) {
	rest, found := bytes.CutPrefix(*e, p)
	if *e = rest; !found {
		return 0, errOther
	}
	return len(p), nil
}

// gives reports whether the method makes exactly that stream of plain.
func (m Method) gives(stream, plain []byte) bool {
	// LZMA2 is slow, and gives nothing until it has finished. A sample shows a wrong preset.
	const sample, firstChunk = 64 << 10, lzma2PropertiesAt + 1
	if m.Codec == LZMA2 && len(plain) > 4*sample && stream[0] >= 0x80 {
		start, err := m.lzma2().Encode(plain[:sample])
		if err != nil || start[0] >= 0x80 && match.CommonPrefix(start[firstChunk:], stream[firstChunk:]) < len(start)/2-firstChunk {
			return false
		}
	}
	rest := expected(stream)
	return m.compress(&rest, plain) == nil && len(rest) == 0
}

// findLevel completes a method so that it gives the stream, trying the likely level first.
func (m Method) findLevel(stream, plain []byte, likely uint8) (_ Method, found bool) {
	var h zstd.Header
	if m.Codec == Zstd && h.Decode(stream) == nil {
		if h.HasCheckSum {
			m.Options |= zstdHasSum
		}
		if h.HasFCS {
			m.Options |= zstdHasSize
		}
	}
	for i, level := range append([]uint8{likely}, levels[m.Codec]...) {
		if m.Level = level; (i == 0 || level != likely) && m.gives(stream, plain) {
			return m, true
		}
	}
	return m, false
}
