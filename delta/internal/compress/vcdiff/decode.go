package vcdiff

import (
	"cmp"
	"errors"
	"io"
	"slices"
)

// maxDeferred bounds the copies that wait to be carried out together.
const maxDeferred = 1 << 16

// Reader yields the target of a delta, holding one window in memory. A small
// delta can describe a huge target: the caller decides how much to read.
type Reader struct {
	windows *windowReader
	source  io.ReaderAt
	target  []byte // the current window
	unread  []byte // its end
	err     error

	fromSource, fromTarget []deferredCopy
}

type deferredCopy struct {
	from     int64
	to, size int32
}

// NewReader decodes delta against source. Reads of the source are batched and
// ascend within a batch, which suits a source that is decompressed on demand.
func NewReader(delta io.Reader, source io.ReaderAt) *Reader {
	return &Reader{windows: newWindowReader(delta), source: source}
}

// NewReader is [NewReader] for the delta that info describes. Where that delta's LZMA
// sections stand alone, it decodes them faster, and not at all in windows that it skips.
func (info Info) NewReader(delta io.Reader, source io.ReaderAt) *Reader {
	r := NewReader(delta, source)
	r.windows.standalone = info.standalone
	return r
}

// Read returns no byte of a window before that window's checksum has matched.
func (r *Reader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		_, r.err = r.advance(0)
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// Skip passes over n bytes of the target, without building the windows that lie
// wholly within them. It returns io.EOF if the target is shorter.
func (r *Reader) Skip(n int64) error {
	for n > int64(len(r.unread)) {
		if r.err != nil {
			return r.err
		}
		n -= int64(len(r.unread))
		var skipped int64
		skipped, r.err = r.advance(n)
		n -= skipped
	}
	r.unread = r.unread[n:]
	return nil
}

// advance builds the next window, or skips it if it has at most skippable bytes.
func (r *Reader) advance(skippable int64) (skipped int64, err error) {
	r.unread = nil
	w, err := r.windows.next()
	if err != nil {
		return 0, err
	}
	skip := int64(w.targetSize) <= skippable
	if !skip || r.windows.secondary == LZMA && !r.windows.standalone {
		if err := r.windows.unpack(&w); err != nil {
			return 0, err
		}
	}
	if skip {
		return int64(w.targetSize), nil
	}
	r.target = resize(r.target, w.targetSize)
	if err := r.build(&w); err != nil {
		return 0, err
	}
	if w.hasChecksum && checksum(r.target) != w.checksum {
		return 0, corrupt("a window fails its checksum, so the delta or the file it is applied to is wrong")
	}
	r.unread = r.target
	return 0, nil
}

// build runs the instructions of a window.
func (r *Reader) build(w *window) error {
	var cache addressCache
	position := 0
	for opcodes := &w.sections[instructionSection]; len(*opcodes) > 0; {
		opcode, _ := opcodes.ReadByte()
		for _, inst := range codeTable[opcode] {
			if inst.op == opNone {
				continue
			}
			size, err := r.execute(w, &cache, inst, position)
			if err != nil {
				return err
			}
			position += size
		}
		if len(r.fromSource)+len(r.fromTarget) >= maxDeferred {
			if err := r.copyDeferred(); err != nil {
				return err
			}
		}
	}
	if position != len(r.target) || len(w.sections[dataSection])+len(w.sections[addressSection]) != 0 {
		return corrupt("the instructions of a window do not match its lengths")
	}
	return r.copyDeferred()
}

// execute runs or defers one instruction and returns its size.
func (r *Reader) execute(w *window, cache *addressCache, inst instruction, position int) (int, error) {
	size := int64(inst.size)
	if size == 0 {
		var err error
		if size, err = readVarint(&w.sections[instructionSection]); err != nil {
			return 0, err
		}
	}
	if size > int64(len(r.target)-position) {
		return 0, corrupt("an instruction writes past its window")
	}
	out, data := r.target[position:][:size], &w.sections[dataSection]
	switch inst.op {
	case opAdd:
		if len(*data) < len(out) {
			return 0, errShortSection
		}
		*data = (*data)[copy(out, *data):]
	case opRun:
		b, err := data.ReadByte()
		if err != nil {
			return 0, err
		}
		repeat(out, copy(out, []byte{b}))
	default:
		address, err := cache.decode(&w.sections[addressSection], inst.mode, w.sourceSize+int64(position))
		if err != nil {
			return 0, err
		}
		r.deferCopy(w, address, int32(position), int32(size))
	}
	return len(out), nil
}

// deferCopy queues a copy, in two parts if it runs from the source into the target.
func (r *Reader) deferCopy(w *window, address int64, to, size int32) {
	if n := int32(max(0, min(w.sourceSize-address, int64(size)))); n > 0 {
		r.fromSource = append(r.fromSource, deferredCopy{w.sourceOffset + address, to, n})
		address, to, size = address+int64(n), to+n, size-n
	}
	if size > 0 {
		r.fromTarget = append(r.fromTarget, deferredCopy{address - w.sourceSize, to, size})
	}
}

// copyDeferred makes the copies from the source, which depend on nothing, and
// then those within the window, which depend on what precedes them.
func (r *Reader) copyDeferred() error {
	slices.SortFunc(r.fromSource, func(a, b deferredCopy) int { return cmp.Compare(a.from, b.from) })
	for _, c := range r.fromSource {
		if n, err := r.source.ReadAt(r.target[c.to:][:c.size], c.from); n < int(c.size) {
			if errors.Is(err, io.EOF) {
				return corrupt("it reads past the end of the file it is applied to")
			}
			return err
		}
	}
	for _, c := range r.fromTarget {
		if distance := c.to - int32(c.from); distance < c.size {
			repeat(r.target[c.from:c.to+c.size], int(distance))
		} else {
			copy(r.target[c.to:][:c.size], r.target[c.from:])
		}
	}
	r.fromSource, r.fromTarget = r.fromSource[:0], r.fromTarget[:0]
	return nil
}

// repeat fills b with repetitions of its first period bytes.
func repeat(b []byte, period int) {
	for period < len(b) {
		period += copy(b[period:], b[:period])
	}
}
