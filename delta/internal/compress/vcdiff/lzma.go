package vcdiff

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io"
	"slices"

	"github.com/mikelolasagasti/xz"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

// maxDictionary is what xdelta3 -9 asks for.
const maxDictionary = 64 << 20

// lzmaReader decodes one kind of section. All sections of a kind form one xz
// stream, which is flushed after each window and never finished.
type lzmaReader struct {
	input  starvedReader
	stream *xz.Reader
}

func (r *lzmaReader) decode(out, packed []byte) error {
	r.input = starvedReader{rest: packed}
	var err error
	if r.stream == nil {
		r.stream, err = xz.NewReader(&r.input, maxDictionary)
	}
	if err == nil {
		_, err = io.ReadFull(r.stream, out)
	}
	if err != nil {
		return corrupt("an LZMA section does not decode: %v", err)
	}
	if len(r.input.rest) > 0 {
		return corrupt("an LZMA section is longer than its content")
	}
	return nil
}

// starvedReader has no end: when it is empty it returns nothing, so that the xz
// decoder gives out what it holds, and fails by itself if that is not enough.
type starvedReader struct{ rest []byte }

func (r *starvedReader) Read(p []byte) (int, error) {
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

const (
	// xzStreamHeader announces a stream with no check.
	xzStreamHeader = "\xfd\x37\x7a\x58\x5a\x00\x00\x00\xff\x12\xd9\x41"
	// xzBlockHeader announces LZMA2 of unknown length with a dictionary of xzDictionary.
	xzBlockHeader = "\x02\x00\x21\x01\x10\x00\x00\x00\xa8\x70\x8e\x86"
	xzDictionary  = 1 << 20
	// minCompressed is the size below which LZMA cannot gain anything.
	minCompressed = 16
)

// standsAlone reports whether a section is as lzmaWriter makes them: under its headers,
// and starting with a chunk that resets the dictionary.
func standsAlone(packed []byte, first bool) bool {
	chunks, hasHeaders := bytes.CutPrefix(packed, []byte(xzStreamHeader+xzBlockHeader))
	return hasHeaders == first && len(chunks) > 0 && (chunks[0] == 1 || chunks[0] >= 0xe0)
}

// decodeStandalone completes such a section to an xz file, which liblzma can decode.
func decodeStandalone(out, packed []byte) error {
	le := binary.LittleEndian
	pad := func(b []byte) []byte { return append(b, make([]byte, -len(b)&3)...) }
	chunks := bytes.TrimPrefix(packed, []byte(xzStreamHeader+xzBlockHeader))
	// The index has one record: the block's size with its end mark, and that of its content.
	index := pad(binary.AppendUvarint(binary.AppendUvarint([]byte{0, 1}, uint64(len(xzBlockHeader)+len(chunks)+1)), uint64(len(out))))
	footer := append(le.AppendUint32(nil, uint32(len(index)/4)), 0, 0)
	file := slices.Concat([]byte(xzStreamHeader+xzBlockHeader), chunks, make([]byte, 4-len(chunks)%4),
		index, le.AppendUint32(nil, crc32.ChecksumIEEE(index)), le.AppendUint32(nil, crc32.ChecksumIEEE(footer)), footer, []byte("YZ"))
	if n, err := blockcodec.Decode(blockcodec.XZ, out, file); err != nil || n != len(out) {
		return corrupt("an LZMA section does not decode to its stated size")
	}
	return nil
}

// lzmaWriter encodes one kind of section. Each is compressed alone, as chunks
// that start with a reset, and so continues the one endless xz block.
type lzmaWriter struct{ started bool }

// encode returns the compressed section, or nil if that is no shorter.
func (w *lzmaWriter) encode(section []byte) ([]byte, error) {
	if len(section) < minCompressed {
		return nil, nil
	}
	stream, err := blockcodec.Settings{Kind: blockcodec.XZ, Dictionary: xzDictionary}.EncodeAnyhow(nil, section)
	if err != nil {
		return nil, err
	}
	packed := appendVarint(nil, int64(len(section)))
	if !w.started {
		packed = append(packed, xzStreamHeader+xzBlockHeader...)
	}
	if packed = append(packed, lzma2Chunks(stream)...); len(packed) >= len(section) {
		return nil, nil
	}
	w.started = true
	return packed, nil
}

// lzma2Chunks returns the chunks of a valid xz stream of one block, without their end mark.
func lzma2Chunks(stream []byte) []byte {
	block := stream[len(xzStreamHeader):]
	chunks := block[4*(int(block[0])+1):]
	end := 0
	for chunks[end] != 0 {
		switch control := chunks[end]; {
		case control < 0x80: // stored
			end += 3 + int(binary.BigEndian.Uint16(chunks[end+1:])) + 1
		case control < 0xc0:
			end += 5 + int(binary.BigEndian.Uint16(chunks[end+3:])) + 1
		default: // with new properties
			end += 6 + int(binary.BigEndian.Uint16(chunks[end+3:])) + 1
		}
	}
	return chunks[:end]
}
