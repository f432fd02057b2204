// Package vcdiff reads and writes VCDIFF deltas (RFC 3284) with the extensions
// of xdelta3: an application header, Adler-32 checksums and secondary
// compression by DJW or LZMA.
//
// A delta is a series of windows. Each builds the next part of the target from
// literal bytes, copies from the source and copies from earlier in the window.
// Nothing marks the last window, so a delta cut between two windows decodes to
// a shorter target: callers check the size or a hash.
//
// Like xdelta3, the decoder refuses custom code tables and windows that copy
// from earlier windows. It also refuses xdelta3's FGK compressor.
package vcdiff

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
)

// maxWindow is the most target bytes that one window may build, as in xdelta3.
const maxWindow = 16 << 20

// maxSections bounds the three sections of a window together, packed or not.
const maxSections = 2 * maxWindow

var (
	// ErrCorrupt marks a delta that is damaged or was made for another source.
	ErrCorrupt = errors.New("damaged VCDIFF stream")
	// ErrUnsupported marks a delta that needs a feature or a size beyond this package.
	ErrUnsupported = errors.New("unsupported VCDIFF stream")
)

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

func unsupported(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrUnsupported, fmt.Sprintf(format, args...))
}

const magic = "\xd6\xc3\xc4\x00"

// Bits of the header indicator.
const (
	headerSecondary = 1 << iota
	headerCodeTable
	headerApplication
)

// Bits of the window indicator.
const (
	windowSource = 1 << iota
	windowTarget
	windowChecksum
)

// The sections of a window, in stream order. Bit n of the delta indicator says
// that section n is compressed.
const (
	dataSection = iota
	instructionSection
	addressSection
	sectionCount
)

// Secondary identifies the compressor applied to the sections of each window.
type Secondary uint8

// The values are xdelta3's identifiers.
const (
	None Secondary = 0
	DJW  Secondary = 1
	LZMA Secondary = 2
)

func (s Secondary) String() string {
	switch s {
	case None:
		return "none"
	case DJW:
		return "djw"
	case LZMA:
		return "lzma"
	}
	return fmt.Sprintf("number %d", uint8(s))
}

// maxVarint leaves room to add a few integers without overflow.
const maxVarint = math.MaxInt64 >> 3

// readVarint reads a big-endian base-128 integer.
func readVarint(r io.ByteReader) (int64, error) {
	var value int64
	for range 10 {
		b, err := r.ReadByte()
		if err != nil {
			return 0, err
		}
		if value > maxVarint>>7 {
			break
		}
		value = value<<7 | int64(b&0x7f)
		if b < 0x80 {
			return value, nil
		}
	}
	return 0, corrupt("an integer is too large")
}

func appendVarint(b []byte, value int64) []byte {
	for shift := (bits.Len64(uint64(value)) - 1) / 7 * 7; shift > 0; shift -= 7 {
		b = append(b, byte(value>>shift)|0x80)
	}
	return append(b, byte(value)&0x7f)
}

// section is the unread rest of one section of a window.
type section []byte

var errShortSection = corrupt("a section of a window ends early")

func (s *section) ReadByte() (byte, error) {
	if len(*s) == 0 {
		return 0, errShortSection
	}
	b := (*s)[0]
	*s = (*s)[1:]
	return b, nil
}

// resize returns n bytes of any content, in b's memory where that is enough.
func resize(b []byte, n int) []byte {
	if cap(b) < n {
		return make([]byte, n)
	}
	return b[:n]
}
