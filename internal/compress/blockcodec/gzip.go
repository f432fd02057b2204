package blockcodec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"structs"
	"sync"
	"unsafe"

	"github.com/klauspost/compress/zlib"

	"github.com/deltafs/deltafs/internal/compress/native"
)

const (
	gzipStrategies = 5 // Bit n of Settings.Variants is zlib's strategy n.
	zDeflated      = 8
	zMemoryLevel   = 8
	zFinish        = 4
	zStreamEnd     = 1
)

var (
	libz         = native.NewLibrary("libz.so.1")
	zVersion     = libz.Func("zlibVersion")
	zDeflateInit = libz.Func("deflateInit2_")
	zDeflate     = libz.Func("deflate")
	zDeflateEnd  = libz.Func("deflateEnd")
	zUncompress  = libz.Func("uncompress")

	errTooLong = errors.New("it is longer than a block")
)

// zStream is zlib's z_stream.
type zStream struct {
	_        structs.HostLayout
	nextIn   uintptr
	availIn  uint32
	_        uintptr
	nextOut  uintptr
	availOut uint32
	totalOut uintptr
	_        [8]uintptr
}

var gzipDecoders = sync.Pool{New: func() any {
	reader, _ := zlib.NewReader(strings.NewReader("\x78\x9c")) // It wants a header to start with.
	return reader
}}

func decodeGzip(dst, src []byte) (n int, err error) {
	if libz.Load() == nil {
		length := uintptr(len(dst))
		err = status(zUncompress.Call(uintptr(start(dst)), uintptr(unsafe.Pointer(&length)), uintptr(start(src)), uintptr(len(src))))
		return int(length), err
	}
	reader := gzipDecoders.Get().(io.Reader)
	if err := reader.(zlib.Resetter).Reset(bytes.NewReader(src), nil); err != nil {
		return 0, err
	}
	defer gzipDecoders.Put(reader)
	return readBlock(reader, dst)
}

// readBlock reads a stream to its end, where its checksum is tested.
func readBlock(r io.Reader, dst []byte) (n int, err error) {
	for n < len(dst) && err == nil {
		var more int
		more, err = r.Read(dst[n:])
		n += more
	}
	if err == nil {
		if _, err = io.ReadFull(r, make([]byte, 1)); err == nil {
			err = errTooLong
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func encodeGzip(s Settings, dst, src []byte) (int, error) {
	return shortest(dst, max(s.Variants, 1), func(dst []byte, strategy int) (int, error) {
		z := &zStream{availIn: uint32(len(src)), availOut: uint32(len(dst))}
		var pinner runtime.Pinner
		defer pinner.Unpin()
		pinner.Pin(z)
		pinner.Pin(start(src))
		pinner.Pin(start(dst))
		z.nextIn, z.nextOut = uintptr(start(src)), uintptr(start(dst))
		err := status(zDeflateInit.Call(uintptr(unsafe.Pointer(z)), uintptr(s.Level), zDeflated, uintptr(s.Window),
			zMemoryLevel, uintptr(strategy), zVersion.Call(), unsafe.Sizeof(*z)))
		if err != nil {
			return 0, err
		}
		result := int32(zDeflate.Call(uintptr(unsafe.Pointer(z)), zFinish))
		zDeflateEnd.Call(uintptr(unsafe.Pointer(z)))
		if result != zStreamEnd {
			return 0, fmt.Errorf("library error %d", result)
		}
		return int(z.totalOut), nil
	})
}
