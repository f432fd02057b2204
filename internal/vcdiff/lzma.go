package vcdiff

import (
	"io"

	"github.com/mikelolasagasti/xz"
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
