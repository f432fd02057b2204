package vcdiff

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
)

// maxApplicationHeader is far above the two file names that xdelta3 puts there.
const maxApplicationHeader = 1 << 20

// window is a parsed window, valid until the next one is read.
type window struct {
	sourceOffset, sourceSize int64
	targetSize               int
	hasChecksum              bool
	checksum                 uint32
	compressed               byte // the delta indicator
	sections                 [sectionCount]section
}

// windowReader splits a delta into windows.
type windowReader struct {
	in        *bufio.Reader
	started   bool
	secondary Secondary
	// standalone is set if no LZMA section depends on an earlier one.
	standalone bool
	body       []byte
	unpacked   [sectionCount][]byte
	lzma       [sectionCount]lzmaReader
}

func newWindowReader(delta io.Reader) *windowReader {
	return &windowReader{in: bufio.NewReader(delta)}
}

// next returns the next window, still packed, or io.EOF after the last.
func (r *windowReader) next() (window, error) {
	if !r.started {
		r.started = true
		if err := r.readHeader(); err != nil {
			return window{}, explainEOF(err)
		}
	}
	indicator, err := r.in.ReadByte()
	if err != nil {
		return window{}, err
	}
	w, err := r.readWindow(indicator)
	return w, explainEOF(err)
}

func explainEOF(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return corrupt("it is truncated")
	}
	return err
}

func (r *windowReader) readHeader() error {
	var head [len(magic) + 1]byte
	if _, err := io.ReadFull(r.in, head[:]); err != nil {
		return err
	}
	indicator := head[len(magic)]
	switch {
	case string(head[:len(magic)]) != magic:
		return corrupt("it does not start with the magic number")
	case indicator&headerCodeTable != 0:
		return unsupported("it has its own code table")
	case indicator&^(headerSecondary|headerApplication) != 0:
		return corrupt("the header has unknown flags")
	}
	if indicator&headerSecondary != 0 {
		id, err := r.in.ReadByte()
		if err != nil {
			return err
		}
		if r.secondary = Secondary(id); r.secondary != DJW && r.secondary != LZMA {
			return unsupported("it uses secondary compressor number %d", id)
		}
	}
	if indicator&headerApplication == 0 {
		return nil
	}
	size, err := readVarint(r.in)
	if err != nil {
		return err
	}
	if size > maxApplicationHeader {
		return unsupported("its application header has %d bytes", size)
	}
	_, err = r.in.Discard(int(size))
	return err
}

func (r *windowReader) readWindow(indicator byte) (w window, err error) {
	switch {
	case indicator&^(windowSource|windowTarget|windowChecksum) != 0:
		return w, corrupt("a window has unknown flags")
	case indicator&windowTarget != 0:
		return w, unsupported("a window copies from earlier windows")
	case indicator&windowSource != 0:
		if w.sourceSize, err = readVarint(r.in); err != nil {
			return w, err
		}
		if w.sourceOffset, err = readVarint(r.in); err != nil {
			return w, err
		}
	}
	w.hasChecksum = indicator&windowChecksum != 0
	size, err := readVarint(r.in)
	if err != nil {
		return w, err
	}
	if size > maxSections {
		return w, unsupported("a window is stored in %d bytes, above the limit of %d", size, maxSections)
	}
	r.body = resize(r.body, int(size))
	if _, err := io.ReadFull(r.in, r.body); err != nil {
		return w, err
	}
	err = w.parseBody(r.body)
	return w, err
}

func (w *window) parseBody(body section) error {
	size, err := readVarint(&body)
	if err != nil {
		return err
	}
	if size > maxWindow {
		return unsupported("a window builds %d bytes, above the limit of %d", size, maxWindow)
	}
	w.targetSize = int(size)
	if w.compressed, err = body.ReadByte(); err != nil {
		return err
	}
	var sizes [sectionCount]int64
	var total int64
	for i := range sizes {
		if sizes[i], err = readVarint(&body); err != nil {
			return err
		}
		total += sizes[i]
	}
	if w.hasChecksum {
		if len(body) < 4 {
			return errShortSection
		}
		w.checksum, body = binary.BigEndian.Uint32(body), body[4:]
	}
	if total != int64(len(body)) {
		return corrupt("the sections of a window do not add up to its length")
	}
	for i, size := range sizes {
		w.sections[i], body = body[:size], body[size:]
	}
	return nil
}

// unpack undoes the secondary compression. LZMA keeps state between windows, so
// it has to see each of them, unless its sections stand alone.
func (r *windowReader) unpack(w *window) error {
	if w.compressed>>sectionCount != 0 || w.compressed != 0 && r.secondary == None {
		return corrupt("a window has wrong compression flags")
	}
	// No instruction that builds a byte takes 32, so the work follows the target's size.
	room := int64(min(32*w.targetSize, maxSections))
	for i, packed := range w.sections {
		if w.compressed&(1<<i) == 0 {
			continue
		}
		size, err := readVarint(&packed)
		if err != nil {
			return err
		}
		if room -= size; size == 0 || room < 0 {
			return corrupt("a compressed section claims %d bytes", size)
		}
		r.unpacked[i] = resize(r.unpacked[i], int(size))
		switch {
		case r.secondary == DJW:
			err = decodeDJW(r.unpacked[i], packed)
		case r.standalone:
			err = decodeStandalone(r.unpacked[i], packed)
		default:
			err = r.lzma[i].decode(r.unpacked[i], packed)
		}
		if err != nil {
			return err
		}
		w.sections[i] = r.unpacked[i]
	}
	return nil
}

// Info describes a delta.
type Info struct {
	Secondary  Secondary
	Windows    int
	TargetSize int64
	// LastWindow is the number of bytes that the last window builds.
	LastWindow int64

	standalone bool
}

// Describe reads the window headers of a delta. It needs no source.
func Describe(delta io.Reader) (Info, error) {
	info := Info{standalone: true}
	var started [sectionCount]bool
	windows := newWindowReader(delta)
	for {
		w, err := windows.next()
		if errors.Is(err, io.EOF) {
			info.Secondary = windows.secondary
			return info, nil
		}
		if err != nil {
			return Info{}, err
		}
		for i, packed := range w.sections {
			if w.compressed&(1<<i) != 0 {
				_, err := readVarint(&packed)
				info.standalone = info.standalone && err == nil && standsAlone(packed, !started[i])
				started[i] = true
			}
		}
		info.Windows++
		info.LastWindow = int64(w.targetSize)
		info.TargetSize += int64(w.targetSize)
	}
}
