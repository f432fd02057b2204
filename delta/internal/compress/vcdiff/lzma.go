package vcdiff

import (
	"bytes"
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

// decodeStandalone decodes such a section, which lacks only the mark of its end.
func decodeStandalone(out, packed []byte) error {
	chunks := bytes.TrimPrefix(packed, []byte(xzStreamHeader+xzBlockHeader))
	if n, err := (blockcodec.LZMA2{Dictionary: xzDictionary}).Decode(out, slices.Concat(chunks, []byte{0})); err != nil || n != len(out) {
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
	// The stream has one block. Its chunks are taken without the mark of their end.
	block := stream[len(xzStreamHeader):]
	chunks := block[4*(int(block[0])+1):]
	size, _, err := blockcodec.MeasureLZMA2(chunks)
	if err != nil {
		return nil, err
	}
	packed := appendVarint(nil, int64(len(section)))
	if !w.started {
		packed = append(packed, xzStreamHeader+xzBlockHeader...)
	}
	if packed = append(packed, chunks[:size-1]...); len(packed) >= len(section) {
		return nil, nil
	}
	w.started = true
	return packed, nil
}
