package blockcodec

import (
	"errors"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/deltafs/deltafs/internal/compress/native"
)

var (
	libzstd        = native.NewLibrary("libzstd.so.1")
	zstdCompress   = libzstd.Func("ZSTD_compressCCtx")
	zstdDecompress = libzstd.Func("ZSTD_decompressDCtx")
	// Making a context asks the processor for its features, which a virtual machine answers slowly.
	zstdCompressors   = zstdContexts(libzstd.Func("ZSTD_createCCtx"), libzstd.Func("ZSTD_freeCCtx"))
	zstdDecompressors = zstdContexts(libzstd.Func("ZSTD_createDCtx"), libzstd.Func("ZSTD_freeDCtx"))
)

// zstdContext owns one of the library's, which is freed once its pool drops it.
type zstdContext struct {
	address uintptr
	_       *byte // Keeps it out of the tiny allocator, whose cleanups may never run.
}

func zstdContexts(create, free *native.Func) *sync.Pool {
	return &sync.Pool{New: func() any {
		c := &zstdContext{address: create.Call()}
		runtime.AddCleanup(c, func(address uintptr) { free.Call(address) }, c.address)
		return c
	}}
}

// callZstd lends call a context, and reads its result: the length of dst that it filled, or a negated error code.
func callZstd(contexts *sync.Pool, dst []byte, call func(context uintptr) uintptr) (int, error) {
	c := contexts.Get().(*zstdContext)
	if c.address == 0 {
		return 0, errors.New("out of memory")
	}
	defer contexts.Put(c)
	result := call(c.address)
	if result > uintptr(len(dst)) {
		return 0, status(-result)
	}
	return int(result), nil
}

// These fail only for options that are not valid.
var (
	zstdDecoder = sync.OnceValue(func() *zstd.Decoder {
		decoder, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(64<<20))
		return decoder
	})
	zstdEncoder = sync.OnceValue(func() *zstd.Encoder {
		// A single segment keeps the window within the block, as the kernel requires.
		encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBestCompression), zstd.WithWindowSize(maxBlock),
			zstd.WithSingleSegment(true), zstd.WithEncoderCRC(false))
		return encoder
	})
)

func decodeZstd(dst, src []byte) (int, error) {
	if libzstd.Load() == nil {
		return callZstd(zstdDecompressors, dst, func(context uintptr) uintptr {
			return zstdDecompress.Call(context, uintptr(start(dst)), uintptr(len(dst)), uintptr(start(src)), uintptr(len(src)))
		})
	}
	out, err := zstdDecoder().DecodeAll(src, dst[:0:len(dst)])
	if err == nil && len(out) > len(dst) {
		err = errTooLong
	}
	return copy(dst, out), err
}

func encodeZstd(s Settings, dst, src []byte) (int, error) {
	return callZstd(zstdCompressors, dst, func(context uintptr) uintptr {
		return zstdCompress.Call(context, uintptr(start(dst)), uintptr(len(dst)), uintptr(start(src)), uintptr(len(src)), uintptr(s.Level))
	})
}
