package native

import "unsafe"

// Zlib and its functions serve both blocks and whole files.
var (
	Zlib       = NewLibrary("libz.so.1")
	Uncompress = Zlib.Func("uncompress")
	Deflate    = Zlib.Func("deflate")
	DeflateEnd = Zlib.Func("deflateEnd")

	deflateInit = Zlib.Func("deflateInit2_")
	zlibVersion = Zlib.Func("zlibVersion")
)

// The action that ends a deflate stream, and the result once it has ended.
const ZlibFinish, ZlibFinished = 4, 1

// Stream is z_stream, lzma_stream and bz_stream at once: on little-endian 64-bit systems
// the fields that a caller sets lie at the same offsets in all three. Pin it and its buffers.
type Stream struct {
	NextIn   uintptr
	AvailIn  uint32
	_        [12]byte
	NextOut  uintptr
	AvailOut uint32
	_        [220]byte
}

// Address is what the library's functions take.
func (s *Stream) Address() uintptr { return uintptr(unsafe.Pointer(s)) }

// StartDeflate returns the result of deflateInit2.
func (s *Stream) StartDeflate(level, window, strategy int) uintptr {
	const deflated, memoryLevel, streamSize = 8, 8, 112
	return deflateInit.Call(s.Address(), uintptr(level), deflated, uintptr(window), memoryLevel, uintptr(strategy), zlibVersion.Call(), streamSize)
}
