package vcdiff

import (
	"context"
	"encoding/binary"
	"errors"
	"io"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
)

const (
	// encodeWindow is xdelta3's default, which every decoder takes.
	encodeWindow = 8 << 20
	// maxSegment keeps the addresses of a window within 31 bits, for 32-bit decoders.
	maxSegment = 1<<31 - 1 - encodeWindow
	// minRun is the shortest run of one byte that gets an instruction of its own.
	minRun = 32
)

// Going back to the diagonal of the last copy is cheap, because the same address again
// compresses to nearly nothing.
var costs = match.Costs{Literal: 4, Resume: 12, Return: 44, Jump: 52}

// Dialect is what a written delta may use.
type Dialect uint8

const (
	// Plain is RFC 3284 alone. It is laid out to be compressed as a whole, and
	// leaves repetition within the target to that compressor.
	Plain Dialect = iota
	// Xdelta adds xdelta3's checksums and LZMA sections.
	Xdelta
)

// Options are the choices of Encode.
type Options struct {
	Dialect Dialect
	// TempDir takes a copy of a large source. Empty means the system's directory.
	TempDir string
}

// Encode writes the delta from source to target. It allocates about 100 MiB at
// most, for inputs of any size.
func Encode(ctx context.Context, out io.Writer, source, target io.Reader, options Options) error {
	return (&encoder{Options: options}).encode(ctx, out, source, target)
}

// encode writes the delta, given the bytes of e.searched. Without a guide, those are all of the source.
func (e *encoder) encode(ctx context.Context, out io.Writer, source, target io.Reader) error {
	searched, release, err := loadSource(source, e.TempDir)
	if err != nil {
		return err
	}
	defer release()
	if e.sourceSize == 0 {
		e.sourceSize = len(searched)
		e.searched.add(0, len(searched))
	}
	header := magic + "\x00"
	if e.Dialect == Xdelta {
		header = magic + string([]byte{headerSecondary, byte(LZMA)})
	}
	if _, err := io.WriteString(out, header); err != nil {
		return err
	}
	e.matcher = match.New(searched, costs)
	defer e.matcher.Close()
	var window []byte
	for position := 0; ; position += len(window) {
		var err error
		size := e.windowSize(position)
		if window, err = readWindow(window[:0], io.LimitReader(target, int64(size))); err != nil {
			return err
		}
		// An empty target gets one empty window: xdelta3 refuses a delta with none.
		if len(window) == 0 && position > 0 {
			return nil
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := e.writeWindow(out, window, position); err != nil || len(window) < size {
			return err
		}
	}
}

// readWindow reads up to a window, growing the buffer only as far as needed.
func readWindow(window []byte, target io.Reader) ([]byte, error) {
	for len(window) < encodeWindow {
		if len(window) == cap(window) {
			window = append(make([]byte, 0, min(max(8*len(window), 16<<10), encodeWindow)), window...)
		}
		n, err := target.Read(window[len(window):cap(window)])
		window = window[:len(window)+n]
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
	}
	return window, nil
}

type encoder struct {
	Options
	sourceSize int
	searched   excerpt // of the source
	known      []Known // from the next window on
	starts     []int64
	rest       []byte // what is not known of a window

	matcher  *match.Matcher
	sections [sectionCount][]byte
	lzma     [sectionCount]lzmaWriter
}

// writeWindow encodes the part of the target that starts at position.
func (e *encoder) writeWindow(out io.Writer, target []byte, position int) error {
	low := max(0, min(position-maxSegment/2, e.sourceSize-maxSegment))
	high := low + min(e.sourceSize-low, maxSegment)
	matches := e.findCopies(target, position, low, high)
	e.fillSections(target, matches, high)
	var compressed byte // the delta indicator
	for i := 0; e.Dialect == Xdelta && i < sectionCount; i++ {
		if packed, err := e.lzma[i].encode(e.sections[i]); err != nil {
			return err
		} else if packed != nil {
			e.sections[i], compressed = packed, compressed|1<<i
		}
	}

	head := []byte{0}
	if len(matches) > 0 {
		head[0] |= windowSource
		head = appendVarint(appendVarint(head, int64(high-low)), int64(low))
	}
	lengths, total := append(appendVarint(nil, int64(len(target))), compressed), 0
	for _, section := range e.sections {
		lengths, total = appendVarint(lengths, int64(len(section))), total+len(section)
	}
	if e.Dialect == Xdelta {
		head[0] |= windowChecksum
		lengths = binary.BigEndian.AppendUint32(lengths, checksum(target))
	}
	head = append(appendVarint(head, int64(len(lengths)+total)), lengths...)
	for _, part := range append([][]byte{head}, e.sections[:]...) {
		if _, err := out.Write(part); err != nil {
			return err
		}
	}
	return nil
}

// fillSections gives every address as a distance, although other modes are
// shorter: along one diagonal the distance is constant, and compresses better.
func (e *encoder) fillSections(target []byte, matches []match.Copy, sourceEnd int) {
	for i := range e.sections {
		e.sections[i] = e.sections[i][:0]
	}
	position := 0
	for _, m := range matches {
		e.addLiterals(target[position:m.At])
		e.addInstruction(opCopy, modeHere, m.Length)
		e.sections[addressSection] = appendVarint(e.sections[addressSection], int64(sourceEnd-m.Diagonal()))
		position = m.End()
	}
	e.addLiterals(target[position:])
}

func (e *encoder) addLiterals(literals []byte) {
	for len(literals) > 0 {
		plain, run := findRun(literals)
		if plain > 0 {
			e.addInstruction(opAdd, 0, plain)
		}
		if run > 0 {
			e.addInstruction(opRun, 0, run)
		}
		e.sections[dataSection] = append(e.sections[dataSection], literals[:plain+min(run, 1)]...)
		literals = literals[plain+run:]
	}
}

// findRun returns the place of the first long run of one byte, or the end of b.
func findRun(b []byte) (start, size int) {
	for ; start+minRun <= len(b); start += size {
		if size = 1 + match.CommonPrefix(b[start:], b[start+1:]); size >= minRun {
			return start, size
		}
	}
	return len(b), 0
}

// opcodes is the inverse of codeTable, for single instructions.
var opcodes = func() map[instruction]byte {
	opcodes := map[instruction]byte{}
	for opcode, pair := range codeTable {
		if pair[1].op == opNone {
			opcodes[pair[0]] = byte(opcode)
		}
	}
	return opcodes
}()

func (e *encoder) addInstruction(op operation, mode uint8, size int) {
	section := &e.sections[instructionSection]
	if opcode, ok := opcodes[instruction{op, uint8(min(size, 255)), mode}]; ok {
		*section = append(*section, opcode)
	} else {
		*section = appendVarint(append(*section, opcodes[instruction{op, 0, mode}]), int64(size))
	}
}
