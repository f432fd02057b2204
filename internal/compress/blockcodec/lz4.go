package blockcodec

import (
	"errors"
	"sync"

	"github.com/pierrec/lz4/v4"

	"github.com/deltafs/deltafs/internal/compress/native"
)

var (
	liblz4        = native.NewLibrary("liblz4.so.1")
	lz4CompressHC = liblz4.Func("LZ4_compress_HC")

	lz4Compressors = sync.Pool{New: func() any { return new(lz4.CompressorCCompat) }}
)

func decodeLZ4(dst, src []byte) (int, error) {
	return lz4.UncompressBlock(src, dst[:len(dst):len(dst)])
}

func encodeLZ4(s Settings, dst, src []byte) (int, error) {
	if s.Level == 0 {
		compressor := lz4Compressors.Get().(*lz4.CompressorCCompat)
		defer lz4Compressors.Put(compressor)
		return compressor.CompressBlock(src, dst)
	}
	n := int32(lz4CompressHC.Call(uintptr(start(src)), uintptr(start(dst)), uintptr(len(src)), uintptr(len(dst)), uintptr(s.Level)))
	if n <= 0 {
		return 0, errors.New("the library refused the block")
	}
	return int(n), nil
}
