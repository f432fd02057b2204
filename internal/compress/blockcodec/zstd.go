package blockcodec

import (
	"errors"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/deltafs/deltafs/internal/compress/native"
)

var (
	libzstd           = native.NewLibrary("libzstd.so.1")
	zstdCreateContext = libzstd.Func("ZSTD_createCCtx")
	zstdFreeContext   = libzstd.Func("ZSTD_freeCCtx")
	zstdCompress      = libzstd.Func("ZSTD_compressCCtx")
	zstdDecompress    = libzstd.Func("ZSTD_decompress")
)

// zstdContext owns a ZSTD_CCtx, which is freed once the pool drops it.
type zstdContext struct {
	address uintptr
	_       *byte // Keeps it out of the tiny allocator, whose cleanups may never run.
}

var zstdContexts = sync.Pool{New: func() any {
	c := &zstdContext{address: zstdCreateContext.Call()}
	runtime.AddCleanup(c, func(address uintptr) { zstdFreeContext.Call(address) }, c.address)
	return c
}}

var zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(64<<20))
})

var zstdEncoder = sync.OnceValues(func() (*zstd.Encoder, error) {
	// A single segment keeps the window within the block, as the kernel requires.
	return zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBestCompression), zstd.WithWindowSize(1<<20),
		zstd.WithSingleSegment(true), zstd.WithEncoderCRC(false))
})

func decodeZstd(dst, src []byte) (int, error) {
	if libzstd.Load() == nil {
		return zstdLength(zstdDecompress.Call(uintptr(start(dst)), uintptr(len(dst)), uintptr(start(src)), uintptr(len(src))), dst)
	}
	decoder, err := zstdDecoder()
	if err != nil {
		return 0, err
	}
	out, err := decoder.DecodeAll(src, dst[:0:len(dst)])
	if err == nil && len(out) > len(dst) {
		err = errTooLong
	}
	return copy(dst, out), err
}

func encodeZstd(s Settings, dst, src []byte) (int, error) {
	c := zstdContexts.Get().(*zstdContext)
	if c.address == 0 {
		return 0, errors.New("out of memory")
	}
	defer zstdContexts.Put(c)
	return zstdLength(zstdCompress.Call(c.address, uintptr(start(dst)), uintptr(len(dst)), uintptr(start(src)), uintptr(len(src)), uintptr(s.Level)), dst)
}

// zstdLength reads a result that is a length or a negated error code.
func zstdLength(result uintptr, dst []byte) (int, error) {
	if result > uintptr(len(dst)) {
		return 0, status(-result)
	}
	return int(result), nil
}

func encodeZstdInGo(dst, src []byte) ([]byte, error) {
	encoder, err := zstdEncoder()
	if err != nil {
		return dst, err
	}
	return encoder.EncodeAll(src, dst), nil
}
