package blockcodec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"sync"
	"unsafe"

	"github.com/klauspost/compress/zlib"

	"github.com/deltafs/deltafs/internal/compress/native"
)

const gzipStrategies = 5 // Bit n of Settings.Variants is zlib's strategy n.

var errTooLong = errors.New("it is longer than a block")

var gzipDecoders = sync.Pool{New: func() any {
	reader, _ := zlib.NewReader(strings.NewReader("\x78\x9c")) // It wants a header to start with.
	return reader
}}

func decodeGzip(dst, src []byte) (n int, err error) {
	if native.Zlib.Load() == nil {
		length := uintptr(len(dst))
		err = status(native.Uncompress.Call(uintptr(start(dst)), uintptr(unsafe.Pointer(&length)), uintptr(start(src)), uintptr(len(src))))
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
		z := &native.Stream{AvailIn: uint32(len(src)), AvailOut: uint32(len(dst))}
		var pinner runtime.Pinner
		defer pinner.Unpin()
		pinner.Pin(z)
		pinner.Pin(start(src))
		pinner.Pin(start(dst))
		z.NextIn, z.NextOut = uintptr(start(src)), uintptr(start(dst))
		if err := status(z.StartDeflate(s.Level, s.Window, strategy)); err != nil {
			return 0, err
		}
		defer native.DeflateEnd.Call(z.Address())
		if result := int32(native.Deflate.Call(z.Address(), native.ZlibFinish)); result != native.ZlibFinished {
			return 0, fmt.Errorf("library error %d", result)
		}
		return len(dst) - int(z.AvailOut), nil
	})
}
