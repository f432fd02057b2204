package blockcodec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"structs"
	"sync"
	"unsafe"

	xzreader "github.com/mikelolasagasti/xz"
	xzwriter "github.com/ulikunitz/xz"
	"github.com/ulikunitz/xz/lzma"

	"github.com/deltafs/deltafs/internal/compress/native"
)

const (
	maxDictionary = 1 << 20 // The largest SquashFS block.
	xzFilters     = 8       // Bit n of Settings.Variants is liblzma's filter xzFirstBranch+n.
	xzFirstBranch = 4
	xzLZMA2       = 0x21
	xzNoFilter    = ^uint64(0)
	xzPreset      = 6
	xzCheckCRC32  = 1
)

var (
	liblzma      = native.NewLibrary("liblzma.so.5")
	xzLoadPreset = liblzma.Func("lzma_lzma_preset")
	xzEncode     = liblzma.Func("lzma_stream_buffer_encode")
	xzDecode     = liblzma.Func("lzma_stream_buffer_decode")
)

// xzOptions is liblzma's lzma_options_lzma, with room to spare.
type xzOptions struct {
	_          structs.HostLayout
	dictionary uint32
	_          [16]uint64
}

// xzFilter is liblzma's lzma_filter.
type xzFilter struct {
	_       structs.HostLayout
	id      uint64
	options *xzOptions
}

type xzDecoder struct {
	source bytes.Reader
	reader *xzreader.Reader
}

var xzDecoders = sync.Pool{New: func() any { return new(xzDecoder) }}

func decodeXZ(dst, src []byte) (n int, err error) {
	if liblzma.Load() == nil {
		call := struct {
			memoryLimit uint64
			in, out     uintptr
		}{memoryLimit: 2 * maxDictionary}
		err = status(xzDecode.Call(uintptr(unsafe.Pointer(&call.memoryLimit)), 0, 0,
			uintptr(start(src)), uintptr(unsafe.Pointer(&call.in)), uintptr(len(src)),
			uintptr(start(dst)), uintptr(unsafe.Pointer(&call.out)), uintptr(len(dst))))
		return int(call.out), err
	}
	d := xzDecoders.Get().(*xzDecoder)
	d.source.Reset(src)
	if d.reader == nil {
		d.reader, err = xzreader.NewReader(&d.source, maxDictionary)
	} else {
		err = d.reader.Reset(&d.source)
	}
	if err != nil {
		return 0, err
	}
	defer xzDecoders.Put(d)
	return readBlock(d.reader, dst)
}

func encodeXZ(s Settings, dst, src []byte) (int, error) {
	options := new(xzOptions)
	xzLoadPreset.Call(uintptr(unsafe.Pointer(options)), xzPreset)
	options.dictionary = uint32(s.Dictionary)
	// Variant 0 has no branch filter and is always tried.
	return shortest(dst, s.Variants<<1|1, func(dst []byte, variant int) (int, error) {
		chain := []xzFilter{{id: uint64(xzFirstBranch + variant - 1)}, {id: xzLZMA2, options: options}, {id: xzNoFilter}}
		if variant == 0 {
			chain = chain[1:]
		}
		var n uintptr
		err := status(xzEncode.Call(uintptr(unsafe.Pointer(&chain[0])), xzCheckCRC32, 0, uintptr(start(src)), uintptr(len(src)),
			uintptr(start(dst)), uintptr(unsafe.Pointer(&n)), uintptr(len(dst))))
		return int(n), err
	})
}

func encodeXZInGo(s Settings, dst, src []byte) ([]byte, error) {
	config := xzwriter.WriterConfig{DictCap: s.Dictionary, CheckSum: xzwriter.CRC32}
	return encodeStream(dst, src, func(w io.Writer) (io.WriteCloser, error) { return config.NewWriter(w) })
}

// decodeLZMA reads the legacy format: properties, dictionary size, length, stream.
func decodeLZMA(dst, src []byte) (int, error) {
	if len(src) < lzma.HeaderLen || binary.LittleEndian.Uint32(src[1:]) > 8*maxDictionary {
		return 0, errors.New("bad header")
	}
	reader, err := lzma.ReaderConfig{DictCap: 8 * maxDictionary}.NewReader(bytes.NewReader(src))
	if err != nil {
		return 0, err
	}
	return readBlock(reader, dst)
}
