// Package window writes a piece of a new file as edits of old bytes, and makes it again.
//
// Its copies are approximate: they are followed by guesses at the addresses in them, and
// then by corrections. Each sort of field goes to a stream of its own, which many windows
// share, since like fields compress best together.
package window

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/address"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/expand"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
)

// The streams, in the order of a patch.
const (
	Fields = iota
	LiteralLengths
	CopyLengths
	Diagonals
	Steps
	Gaps
	Differences
	// Binary and Text have the literals.
	Binary
	Text
	StreamCount
)

// Streams are plain.
type Streams [StreamCount][]byte

// Size sums their lengths.
func (s *Streams) Size() (size int) {
	for _, stream := range s {
		size += len(stream)
	}
	return size
}

// The limits of a window.
const (
	// MaxSize bounds its source and its target.
	MaxSize                           = expand.MaxSize
	maxLayers, maxPrograms, maxCopies = 3, 256, 1 << 21
)

// The bits of a window's first field.
const (
	isBinary = 1 << iota
	hasLayers
	hasPrograms
	hasCorrections
	allFlags = 1<<iota - 1
)

// diagonals codes where each copy comes from.
type diagonals struct {
	// recent has the diagonals of the last copies, the latest first, and resume where the last ended.
	recent [8]int
	resume int
}

// The codes after those of the recent diagonals.
const (
	resumeCode = len(diagonals{}.recent) + iota
	firstJumpCode
)

func (d *diagonals) note(c match.Copy) {
	at := slices.Index(d.recent[:len(d.recent)-1], c.Diagonal())
	if at < 0 {
		at = len(d.recent) - 1
	}
	copy(d.recent[1:at+1], d.recent[:at])
	d.recent[0], d.resume = c.Diagonal(), c.From+c.Length
}

func (d *diagonals) code(c match.Copy) uint64 {
	if at := slices.Index(d.recent[:], c.Diagonal()); at >= 0 {
		return uint64(at)
	}
	if c.From == d.resume {
		return uint64(resumeCode)
	}
	jump := int64(c.Diagonal() - d.recent[0])
	return uint64(firstJumpCode) + uint64(jump<<1^jump>>63)
}

func (d *diagonals) from(code, at int) int {
	switch jump := code - firstJumpCode; {
	case code < resumeCode:
		return at + d.recent[code]
	case code == resumeCode:
		return d.resume
	default:
		return at + d.recent[0] + (jump>>1 ^ -(jump & 1))
	}
}

// Window is one as it is read from a patch. It points into the streams.
type Window struct {
	layers []*expand.Layer
	// sum is the CRC-32 of the target, if there are layers.
	sum         uint32
	predictions []*address.Prediction
	copies      []match.Copy
	literals    []byte
	// size is that of the target, with its parts expanded.
	size              int
	corrections       int
	gaps, differences object.Decoder
}

// Decoders read the streams.
type Decoders [StreamCount]object.Decoder

// Read takes the next window from the streams. A fault shows in one of the decoders.
func Read(in *Decoders) *Window {
	w, fields := new(Window), &in[Fields]
	flags := fields.Number(allFlags)
	if flags&hasLayers != 0 {
		for range fields.Count(maxLayers) {
			w.layers = append(w.layers, expand.Read(fields))
		}
		w.sum = uint32(fields.Number(1<<32 - 1))
	}
	if flags&hasPrograms != 0 {
		for range fields.Count(maxPrograms) {
			w.predictions = append(w.predictions, address.Read(fields, &in[Steps]))
		}
	}
	literals := w.readCopies(in)
	if flags&isBinary != 0 {
		w.literals = in[Binary].Take(literals)
	} else {
		w.literals = in[Text].Take(literals)
	}
	if flags&hasCorrections != 0 {
		w.corrections, w.gaps, w.differences = int(fields.Int(int64(min(w.size, in[Gaps].Len())))), in[Gaps], in[Differences]
		for range w.corrections {
			in[Gaps].Number(MaxSize)
			in[Differences].Signed()
		}
	}
	return w
}

func (w *Window) readCopies(in *Decoders) (literals int) {
	for d := new(diagonals); ; {
		count := int(in[LiteralLengths].Int(int64(MaxSize - w.size)))
		c := match.Copy{At: w.size + count, Length: int(in[CopyLengths].Int(int64(MaxSize - w.size - count)))}
		if literals, w.size = literals+count, c.End(); c.Length == 0 {
			return literals
		}
		c.From = d.from(int(in[Diagonals].Int(8*MaxSize)), c.At)
		in[CopyLengths].Require(c.From >= 0 && c.From <= MaxSize && len(w.copies) < maxCopies)
		d.note(c)
		w.copies = append(w.copies, c)
	}
}

// Size returns that of the target.
func (w *Window) Size() int {
	if len(w.layers) > 0 {
		return w.layers[0].TargetSize
	}
	return w.size
}

// Cost returns the most memory that [Window.Make] holds at once with a source of that size,
// the source included, and the bytes that it goes through in all.
func (w *Window) Cost(source int) (memory int, work int64) {
	sizes := []int{source}
	library := 0
	for _, l := range w.layers {
		sizes, library, work = append(sizes, l.SourceSize), max(library, l.Memory()), work+l.Work()
	}
	sizes = append(sizes, w.size)
	for _, l := range slices.Backward(w.layers) {
		sizes = append(sizes, l.TargetSize)
	}
	work += int64(source)
	for _, p := range w.predictions {
		work += p.Work(w.copies)
	}
	for i := 1; i < len(sizes); i++ {
		memory, work = max(memory, sizes[i-1]+sizes[i]), work+int64(sizes[i])
	}
	return memory + library, work
}

var (
	errShortSource = errors.New("a copy lies beyond the source")
	errOtherBytes  = errors.New("this system's library compresses to other bytes")
)

// Make returns the target. The source lies in memory, which Make frees as soon as it can,
// and then uses for the target.
func (w *Window) Make(source []byte, memory *offheap.Arena) (text []byte, err error) {
	text = source
	advance := func(convert func([]byte, *offheap.Arena) ([]byte, error)) {
		if err == nil {
			var next offheap.Arena
			text, err = convert(text, &next)
			memory.Free()
			*memory = next
		}
	}
	for _, l := range w.layers {
		advance(l.Expand)
	}
	advance(w.edit)
	for _, l := range slices.Backward(w.layers) {
		advance(l.Compress)
	}
	if err == nil && len(w.layers) > 0 && crc32.ChecksumIEEE(text) != w.sum {
		err = errOtherBytes
	}
	return text, err
}

func (w *Window) edit(source []byte, memory *offheap.Arena) ([]byte, error) {
	target, literals, done := memory.Bytes(w.size), w.literals, 0
	for _, c := range w.copies {
		if c.From+c.Length > len(source) {
			return nil, errShortSource
		}
		literals = literals[copy(target[done:c.At], literals):]
		done = c.At + copy(target[c.At:c.End()], source[c.From:])
	}
	copy(target[done:], literals)
	for _, p := range w.predictions {
		p.Apply(target, source, w.copies)
	}
	gaps, differences, at := w.gaps, w.differences, 0
	for range w.corrections {
		if at += int(gaps.Number(MaxSize)); at >= len(target) {
			return nil, object.Invalid("a correction lies beyond its window")
		}
		var word [4]byte
		binary.LittleEndian.PutUint32(word[:], wordAt(target, at)+uint32(differences.Signed()))
		at += copy(target[at:], word[:])
	}
	return target, nil
}

// wordAt takes the bytes beyond the end for zeros.
func wordAt(b []byte, at int) uint32 {
	var word [4]byte
	copy(word[:], b[at:])
	return binary.LittleEndian.Uint32(word[:])
}
