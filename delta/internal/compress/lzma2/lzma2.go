// Package lzma2 compresses and decompresses raw LZMA2 streams, as they lie in the blocks of
// an xz file. Compressing needs the system's liblzma, and gives the bytes that xz gives.
package lzma2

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

// The bounds of a dictionary. Compressing takes twelve times the part of it that is filled.
const MinDictionary, MaxDictionary = 4 << 10, 64 << 20

// ErrCorrupt marks a stream that does not decode, or not into the space given.
var ErrCorrupt = errors.New("damaged LZMA2 stream")

var (
	liblzma    = native.NewLibrary("liblzma.so.5")
	loadPreset = liblzma.Func("lzma_lzma_preset")
	rawEncode  = liblzma.Func("lzma_raw_buffer_encode")
	rawDecode  = liblzma.Func("lzma_raw_buffer_decode")
)

// Settings is everything that decides the bytes of a stream.
type Settings struct {
	// Preset is xz's level, from 0 to 9, and Extreme its option -e.
	Preset     uint8
	Extreme    bool
	Dictionary uint32
	// Properties is (pb×5 + lp)×9 + lc, as a stream's first chunk has it.
	Properties uint8
	// Branches is xz's number for the branch filter that comes first, or 0.
	Branches uint8
}

// options is liblzma's lzma_options_lzma, with room to spare.
type options struct {
	_          structs.HostLayout
	dictionary uint32
	_          uintptr
	_          uint32
	lc, lp, pb uint32
	_          [16]uint64
}

// filter is liblzma's lzma_filter.
type filter struct {
	_       structs.HostLayout
	id      uint64
	options *options
}

func (s Settings) chain() ([]filter, error) {
	const lzma2Filter, lastFilter, extreme, maxPreset = 0x21, ^uint64(0), 1 << 31, 9
	const firstBranches, lastBranches = 4, 11
	if err := liblzma.Load(); err != nil {
		return nil, err
	}
	if s.Preset > maxPreset || s.Dictionary < MinDictionary || s.Dictionary > MaxDictionary ||
		s.Branches != 0 && (s.Branches < firstBranches || s.Branches > lastBranches) {
		return nil, fmt.Errorf("cannot use LZMA2 with the settings %+v", s)
	}
	o, preset := new(options), uintptr(s.Preset)
	if s.Extreme {
		preset |= extreme
	}
	loadPreset.Call(uintptr(unsafe.Pointer(o)), preset)
	p := uint32(s.Properties)
	o.dictionary, o.lc, o.lp, o.pb = s.Dictionary, p%9, p/9%5, p/45
	chain := []filter{{id: uint64(s.Branches)}, {id: lzma2Filter, options: o}, {id: lastFilter}}
	if s.Branches == 0 {
		chain = chain[1:]
	}
	return chain, nil
}

func start(b []byte) unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(b)) }

// Encode returns src as one stream.
func (s Settings) Encode(src []byte) ([]byte, error) {
	chain, err := s.chain()
	if err != nil {
		return nil, err
	}
	dst := make([]byte, len(src)+len(src)>>10+64)
	var n uintptr
	status := rawEncode.Call(uintptr(unsafe.Pointer(&chain[0])), 0, uintptr(start(src)), uintptr(len(src)),
		uintptr(start(dst)), uintptr(unsafe.Pointer(&n)), uintptr(len(dst)))
	if int32(status) != 0 {
		return nil, fmt.Errorf("liblzma fails with error %d", int32(status))
	}
	return dst[:n], nil
}

// Decode decompresses all of src into dst, and returns the length. It looks only at the
// dictionary and the branch filter, and needs liblzma only for the latter.
func (s Settings) Decode(dst, src []byte) (int, error) {
	chain, err := s.chain()
	if errors.Is(err, native.ErrUnavailable) && s.Branches == 0 {
		return decodeInGo(dst, src, s.Dictionary)
	} else if err != nil {
		return 0, err
	}
	var in, out uintptr
	status := rawDecode.Call(uintptr(unsafe.Pointer(&chain[0])), 0, uintptr(start(src)), uintptr(unsafe.Pointer(&in)), uintptr(len(src)),
		uintptr(start(dst)), uintptr(unsafe.Pointer(&out)), uintptr(len(dst)))
	if int32(status) != 0 || int(in) != len(src) {
		return 0, ErrCorrupt
	}
	return int(out), nil
}

func decodeInGo(dst, src []byte, dictionary uint32) (int, error) {
	stored, plain, err := Measure(src)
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

// Measure returns the lengths of the stream that data starts with, by the headers of its
// chunks. Its error is io.ErrUnexpectedEOF if data ends too early.
func Measure(data []byte) (stored, plain int, err error) {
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
