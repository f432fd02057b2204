package filecodec

import (
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
)

var zstdDecoders = sync.Pool{New: func() any {
	decoder, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(MaxWindow)) // The options are valid.
	return decoder
}}

// NewZstdReader decompresses a zstd stream. The caller bounds what it reads, and
// calls release once when it has finished.
func NewZstdReader(r io.Reader) (content io.Reader, release func(), err error) {
	decoder := zstdDecoders.Get().(*zstd.Decoder)
	release = func() {
		_ = decoder.Reset(nil)
		zstdDecoders.Put(decoder)
	}
	return decoder, release, decoder.Reset(r)
}

// NewZstdPatchReader is like [NewZstdReader], for what zstd --patch-from made from old.
func NewZstdPatchReader(r io.Reader, old []byte) (content io.Reader, release func(), err error) {
	decoder, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderDictRaw(0, old),
		zstd.WithDecoderMaxWindow(max(MaxWindow, 2*uint64(len(old)))))
	if err != nil {
		return nil, nil, err
	}
	return decoder, decoder.Close, nil
}
