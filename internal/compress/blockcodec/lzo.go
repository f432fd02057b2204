package blockcodec

import (
	"slices"
	"sync"
	"unsafe"

	lzo "github.com/anchore/go-lzo"

	"github.com/deltafs/deltafs/internal/compress/native"
)

// LZOAlgorithm is one of liblzo2's LZO1X compressors.
type LZOAlgorithm uint8

// The algorithms of mksquashfs -Xalgorithm. Only LZO1X999 has levels.
const (
	LZO1X999 LZOAlgorithm = iota
	LZO1X1
	LZO1X111
	LZO1X112
	LZO1X115
)

var (
	liblzo         = native.NewLibrary("liblzo2.so.2")
	lzoDecompress  = liblzo.Func("lzo1x_decompress_safe")
	lzoOptimize    = liblzo.Func("lzo1x_optimize")
	lzoCompressors = [...]*native.Func{
		LZO1X999: liblzo.Func("lzo1x_999_compress_level"),
		LZO1X1:   liblzo.Func("lzo1x_1_compress"),
		LZO1X111: liblzo.Func("lzo1x_1_11_compress"),
		LZO1X112: liblzo.Func("lzo1x_1_12_compress"),
		LZO1X115: liblzo.Func("lzo1x_1_15_compress"),
	}
)

type lzoScratch struct {
	work  [1 << 16]uint64 // Above the 448 KiB of LZO1X-999, the hungriest.
	plain []byte
}

var lzoScratches = sync.Pool{New: func() any { return new(lzoScratch) }}

func decodeLZO(dst, src []byte) (int, error) {
	if liblzo.Load() != nil {
		return lzo.Decompress(src, dst)
	}
	n := uintptr(len(dst))
	err := status(lzoDecompress.Call(uintptr(start(src)), uintptr(len(src)), uintptr(start(dst)), uintptr(unsafe.Pointer(&n)), 0))
	return int(n), err
}

// CanDecodeStart reports whether [DecodeStart] works for a compressor.
func CanDecodeStart(kind Kind) bool { return kind == LZO && liblzo.Load() == nil }

// DecodeStart decompresses an LZO block up to the first run that does not fit dst, or up
// to damage, and returns that length. It says nothing of the rest of the block.
func DecodeStart(dst, src []byte) int {
	n, _ := decodeLZO(dst, src) // The library reports its progress beside an error.
	return n
}

func encodeLZO(s Settings, dst, src []byte) (int, error) {
	scratch := lzoScratches.Get().(*lzoScratch)
	defer lzoScratches.Put(scratch)
	var n uintptr
	// The LZO1X-1 family takes only the first five arguments and ignores the rest.
	err := status(lzoCompressors[s.Algorithm].Call(uintptr(start(src)), uintptr(len(src)),
		uintptr(start(dst)), uintptr(unsafe.Pointer(&n)), uintptr(unsafe.Pointer(&scratch.work)), 0, 0, 0, uintptr(s.Level)))
	if err != nil || !s.Optimize {
		return int(n), err
	}
	// Optimizing decompresses as it goes, and src is not ours to write to.
	scratch.plain = slices.Grow(scratch.plain[:0], len(src))
	plainLength := uintptr(len(src))
	err = status(lzoOptimize.Call(uintptr(start(dst)), n, uintptr(start(scratch.plain)), uintptr(unsafe.Pointer(&plainLength)), 0))
	return int(n), err
}
