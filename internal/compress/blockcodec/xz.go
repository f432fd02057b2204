package blockcodec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"sync"
	"unsafe"

	"github.com/mikelolasagasti/xz"
	"github.com/ulikunitz/xz/lzma"
)

const (
	maxBlock  = 1 << 20 // The largest of SquashFS.
	xzFilters = 8       // Bit n of Settings.Variants is liblzma's filter firstBranches+n.
)

var (
	xzEncode = liblzma.Func("lzma_stream_buffer_encode")
	xzDecode = liblzma.Func("lzma_stream_buffer_decode")
)

var xzDecoders = sync.Pool{New: func() any {
	reader, _ := xz.NewReader(nil, maxBlock) // Without a source it reads nothing.
	return reader
}}

func decodeXZ(dst, src []byte) (n int, err error) {
	if liblzma.Load() == nil {
		call := struct {
			memoryLimit uint64
			in, out     uintptr
		}{memoryLimit: 2 * maxBlock}
		err = status(xzDecode.Call(uintptr(unsafe.Pointer(&call.memoryLimit)), 0, 0,
			uintptr(start(src)), uintptr(unsafe.Pointer(&call.in)), uintptr(len(src)),
			uintptr(start(dst)), uintptr(unsafe.Pointer(&call.out)), uintptr(len(dst))))
		return int(call.out), err
	}
	reader := xzDecoders.Get().(*xz.Reader)
	if err := reader.Reset(bytes.NewReader(src)); err != nil {
		return 0, err
	}
	defer xzDecoders.Put(reader)
	return readBlock(reader, dst)
}

func encodeXZ(s Settings, dst, src []byte) (int, error) {
	const preset, usualProperties, checkCRC32 = 6, 0x5d, 1
	// Variant 0 has no branch filter and is always tried.
	return shortest(dst, s.Variants<<1|1, func(dst []byte, variant int) (int, error) {
		raw := LZMA2{Preset: preset, Dictionary: uint32(s.Dictionary), Properties: usualProperties}
		if variant > 0 {
			raw.Branches = uint8(firstBranches + variant - 1)
		}
		chain, err := raw.chain()
		if err != nil {
			return 0, err
		}
		var n uintptr
		err = status(xzEncode.Call(uintptr(unsafe.Pointer(&chain[0])), checkCRC32, 0, uintptr(start(src)), uintptr(len(src)),
			uintptr(start(dst)), uintptr(unsafe.Pointer(&n)), uintptr(len(dst))))
		return int(n), err
	})
}

// decodeLZMA reads the legacy format: properties, dictionary size, length, stream.
func decodeLZMA(dst, src []byte) (int, error) {
	if len(src) < lzma.HeaderLen || binary.LittleEndian.Uint32(src[1:]) > 8*maxBlock {
		return 0, errors.New("bad header")
	}
	reader, err := lzma.ReaderConfig{DictCap: 8 * maxBlock}.NewReader(bytes.NewReader(src))
	if err != nil {
		return 0, err
	}
	return readBlock(reader, dst)
}
