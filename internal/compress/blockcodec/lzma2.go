package blockcodec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"structs"
	"unsafe"

	"github.com/ulikunitz/xz/lzma"

	"github.com/deltafs/deltafs/internal/compress/native"
)

// The bounds of an LZMA2 dictionary. Compressing takes twelve times the part of it that is filled.
const MinDictionary, maxDictionary = 4 << 10, 64 << 20

// The numbers of the branch filters.
const firstBranches, lastBranches = 4, 11

var (
	liblzma    = native.NewLibrary("liblzma.so.5")
	loadPreset = liblzma.Func("lzma_lzma_preset")
	rawEncode  = liblzma.Func("lzma_raw_buffer_encode")
	rawDecode  = liblzma.Func("lzma_raw_buffer_decode")
)

// LZMA2 is everything that decides the bytes of a raw LZMA2 stream, as it lies in a block of
// an xz file.
type LZMA2 struct {
	// Preset is xz's level, from 0 to 9, and Extreme its option -e.
	Preset     uint8
	Extreme    bool
	Dictionary uint32
	// Properties is (pb×5 + lp)×9 + lc, as a stream's first chunk has it.
	Properties uint8
	// Branches is xz's number for the branch filter that comes first, or 0.
	Branches uint8
}

// lzmaOptions is liblzma's lzma_options_lzma, with room to spare.
type lzmaOptions struct {
	_          structs.HostLayout
	dictionary uint32
	_          uintptr
	_          uint32
	lc, lp, pb uint32
	_          [16]uint64
}

// lzmaFilter is liblzma's lzma_filter.
type lzmaFilter struct {
	_       structs.HostLayout
	id      uint64
	options *lzmaOptions
}

func (s LZMA2) chain() ([]lzmaFilter, error) {
	const lzma2Filter, lastFilter, extreme, maxPreset = 0x21, ^uint64(0), 1 << 31, 9
	if err := liblzma.Load(); err != nil {
		return nil, err
	}
	if s.Preset > maxPreset || s.Dictionary < MinDictionary || s.Dictionary > maxDictionary ||
		s.Branches != 0 && (s.Branches < firstBranches || s.Branches > lastBranches) {
		return nil, fmt.Errorf("cannot use LZMA2 with the settings %+v", s)
	}
	o, preset := new(lzmaOptions), uintptr(s.Preset)
	if s.Extreme {
		preset |= extreme
	}
	loadPreset.Call(uintptr(unsafe.Pointer(o)), preset)
	p := uint32(s.Properties)
	o.dictionary, o.lc, o.lp, o.pb = s.Dictionary, p%9, p/9%5, p/45
	chain := []lzmaFilter{{id: uint64(s.Branches)}, {id: lzma2Filter, options: o}, {id: lastFilter}}
	if s.Branches == 0 {
		chain = chain[1:]
	}
	return chain, nil
}

// Encode returns src as one stream. It needs liblzma, and gives the bytes that xz gives.
func (s LZMA2) Encode(src []byte) ([]byte, error) {
	chain, err := s.chain()
	if err != nil {
		return nil, err
	}
	dst := make([]byte, len(src)+len(src)>>10+64)
	var n uintptr
	err = status(rawEncode.Call(uintptr(unsafe.Pointer(&chain[0])), 0, uintptr(start(src)), uintptr(len(src)),
		uintptr(start(dst)), uintptr(unsafe.Pointer(&n)), uintptr(len(dst))))
	return dst[:n], err
}

// Decode decompresses all of src into dst, and returns the length. It looks only at the
// dictionary and the branch filter, and needs liblzma only for the latter.
func (s LZMA2) Decode(dst, src []byte) (int, error) {
	chain, err := s.chain()
	if errors.Is(err, ErrUnavailable) && s.Branches == 0 {
		return decodeLZMA2InGo(dst, src, s.Dictionary)
	} else if err != nil {
		return 0, err
	}
	var in, out uintptr
	result := rawDecode.Call(uintptr(unsafe.Pointer(&chain[0])), 0, uintptr(start(src)), uintptr(unsafe.Pointer(&in)), uintptr(len(src)),
		uintptr(start(dst)), uintptr(unsafe.Pointer(&out)), uintptr(len(dst)))
	if status(result) != nil || int(in) != len(src) {
		return 0, ErrCorrupt
	}
	return int(out), nil
}

func decodeLZMA2InGo(dst, src []byte, dictionary uint32) (int, error) {
	stored, plain, err := MeasureLZMA2(src)
	if err != nil || stored != len(src) || plain > len(dst) {
		return 0, ErrCorrupt
	}
	r, err := lzma.Reader2Config{DictCap: max(min(int(dictionary), plain), MinDictionary)}.NewReader2(bytes.NewReader(src))
	if err == nil {
		_, err = io.ReadFull(r, dst[:plain])
	}
	if err != nil {
		return 0, ErrCorrupt
	}
	return plain, nil
}

// MeasureLZMA2 returns the lengths of the stream that data starts with, by the headers of its
// chunks. Its error is io.ErrUnexpectedEOF if data ends too early.
func MeasureLZMA2(data []byte) (stored, plain int, err error) {
	const compressed, withProperties, lastStored, shortestChunk = 0x80, 0xc0, 2, 5
	size := func(b []byte) int { return int(b[0])<<8 + int(b[1]) + 1 }
	for stored < len(data) {
		switch chunk := data[stored:]; {
		case chunk[0] == 0:
			return stored + 1, plain, nil
		case len(chunk) < shortestChunk:
			return 0, 0, io.ErrUnexpectedEOF
		case chunk[0] <= lastStored:
			stored, plain = stored+3+size(chunk[1:]), plain+size(chunk[1:])
		case chunk[0] >= compressed:
			if chunk[0] >= withProperties {
				stored++
			}
			stored, plain = stored+5+size(chunk[3:]), plain+int(chunk[0]&0x1f)<<16+size(chunk[1:])
		default:
			return 0, 0, ErrCorrupt
		}
	}
	return 0, 0, io.ErrUnexpectedEOF
}
