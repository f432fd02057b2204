package window

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/address"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/expand"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
)

var (
	// TextCosts suit exact copies, and binaryCosts those that corrections join.
	TextCosts   = match.Costs{Literal: 4, Resume: 20, Return: 26, Jump: 30, JumpBit: 2}
	binaryCosts = match.Costs{Literal: 5, Resume: 7, Return: 28, Jump: 30, JumpBit: 1, MaxGap: 8}
)

// An approximate copy of less than minCopy bytes is not worth its fields.
const minCopy = 8

// Side is a source or a target.
type Side struct {
	Data []byte
	// Programs are those that lie, at least in part, in the data.
	Programs []*address.Program
	// Compressed is false if the data is known to have no compressed parts.
	Compressed bool
}

// Encoded is a window as it goes into a patch.
type Encoded struct {
	Streams
	// Needed tells which pieces of the source are left in it.
	Needed []bool
	// Copied of Size bytes come from the source. Both count the expanded target.
	Copied, Size int
	// Work is what a client goes through to read the streams and make the target.
	Work int64
}

// IsText reports whether data has hardly any zeros, where it is sampled. A few may lie
// in the headers around a text that was compressed.
func IsText(data []byte) bool {
	const samples, sampleSize, inHeaders, rare = 8, 1024, 16, 128
	zeros, seen := 0, 0
	for at := 0; at < len(data); at += max(len(data)/samples, sampleSize) {
		sample := data[at:min(at+sampleSize, len(data))]
		zeros, seen = zeros+bytes.Count(sample, []byte{0}), seen+len(sample)
	}
	return zeros <= inHeaders+seen/rare
}

// Encode returns the window that makes a target from a source, which consists of pieces of
// the given sizes. Those that it does not need are left out, so it changes the source.
func Encode(source, target Side, pieces []int) (e Encoded) {
	var memory offheap.Arena
	defer memory.Free()
	sum, sourceSize := uint32(0), len(source.Data)
	if source.Compressed && target.Compressed {
		sum = crc32.ChecksumIEEE(target.Data)
	}
	layers := expandBoth(&source, &target, &memory)
	flags, literals := uint64(0), Text
	var copies []match.Copy
	if IsText(target.Data) {
		copies = match.Find(source.Data, target.Data, TextCosts)
	} else {
		flags, literals, copies = isBinary, Binary, align(source, target)
	}
	copies = copies[:min(len(copies), maxCopies)]
	e.Needed, e.Size = slices.Repeat([]bool{true}, len(pieces)), len(target.Data)
	var fields []byte
	if len(layers) == 0 {
		e.Needed = source.keepNeeded(pieces, copies)
		sourceSize = len(source.Data)
	} else {
		flags, fields = flags|hasLayers, object.AppendNumbers(fields, uint64(len(layers)))
		for _, l := range layers {
			fields = l.Append(fields)
		}
		fields = object.AppendNumbers(fields, uint64(sum))
	}
	predictions := predict(source, target, copies)
	if len(predictions) > 0 {
		flags, fields = flags|hasPrograms, object.AppendNumbers(fields, uint64(len(predictions)))
		for _, p := range predictions {
			fields, e.Streams[Steps] = p.Append(fields, e.Streams[Steps])
		}
	}
	e.addCopies(copies, target.Data, literals)
	draft := Window{layers: layers, copies: copies, literals: e.Streams[literals], predictions: predictions, size: e.Size}
	if flags&isBinary != 0 {
		guess, _ := draft.edit(source.Data, &memory) // The copies lie within the source.
		if count := e.addCorrections(guess, target.Data); count > 0 {
			flags, fields = flags|hasCorrections, object.AppendNumbers(fields, uint64(count))
		}
	}
	e.Streams[Fields] = append(object.AppendNumbers(nil, flags), fields...)
	_, work := draft.Cost(sourceSize)
	e.Work = work + int64(e.Streams.Size())
	return e
}

// expandBoth replaces the sides by their expansions, as long as they have parts that differ.
func expandBoth(source, target *Side, memory *offheap.Arena) (layers []*expand.Layer) {
	for source.Compressed && target.Compressed && len(layers) < maxLayers {
		var next offheap.Arena
		l, newSource, newTarget := expand.Differing(source.Data, target.Data, &next)
		if l == nil {
			next.Free()
			break
		}
		memory.Free()
		*memory, layers = next, append(layers, l)
		source.expand(newSource, l.Source)
		target.expand(newTarget, l.Target)
	}
	return layers
}

// expand takes the data with its parts expanded, and finds the programs in it.
func (s *Side) expand(data []byte, parts []expand.Expansion) {
	var moves []address.Move
	var inner []*address.Program
	from, to := 0, 0
	for _, p := range parts {
		moves = append(moves, address.Move{From: from, To: to, Size: int(p.Gap)})
		start, end := to+int(p.Gap), to+int(p.Gap+p.Plain)
		from, to = from+int(p.Gap+p.Stored), end+int(p.Recipe)
		// A member of a tar archive starts at a multiple of its block.
		const tarBlock = 512
		for at := start; at < end && len(inner) < maxPrograms; at += tarBlock {
			if content := data[at:end]; bytes.HasPrefix(content, []byte(address.Magic)) {
				if program := address.ReadELF(bytes.NewReader(content)); program != nil {
					inner = append(inner, movePrograms([]*address.Program{program}, []address.Move{{To: at, Size: len(content)}})...)
				}
			}
		}
	}
	moves = append(moves, address.Move{From: from, To: to, Size: len(s.Data) - from})
	s.Data, s.Programs = data, append(movePrograms(s.Programs, moves), inner...)
}

func movePrograms(programs []*address.Program, moves []address.Move) (moved []*address.Program) {
	for _, p := range programs {
		if p = p.Moved(moves); p != nil {
			moved = append(moved, p)
		}
	}
	return moved
}

// keepNeeded removes the pieces that no copy reads, and adjusts the copies.
func (s *Side) keepNeeded(pieces []int, copies []match.Copy) (needed []bool) {
	starts := make([]int, len(pieces)+1)
	for i, size := range pieces {
		starts[i+1] = starts[i] + size
	}
	pieceAt := func(offset int) int { return sort.SearchInts(starts, offset+1) - 1 }
	needed = make([]bool, len(pieces))
	for _, c := range copies {
		for i := pieceAt(c.From); starts[i] < c.From+c.Length; i++ {
			needed[i] = true
		}
	}
	var moves []address.Move
	kept, places := 0, make([]int, len(pieces))
	for i, size := range pieces {
		if needed[i] {
			moves, places[i] = address.AppendMove(moves, address.Move{From: starts[i], To: kept, Size: size}), kept
			kept += copy(s.Data[kept:], s.Data[starts[i]:starts[i+1]])
		}
	}
	for i, c := range copies {
		piece := pieceAt(c.From)
		copies[i].From += places[piece] - starts[piece]
	}
	s.Data, s.Programs = s.Data[:kept], movePrograms(s.Programs, moves)
	return needed
}

// align returns approximate copies. If they show that addresses have moved, it looks again,
// in the source as it would be with those addresses.
func align(source, target Side) []match.Copy {
	copies := approximate(source.Data, target.Data)
	pairs := pairPrograms(source, target, copies)
	if len(pairs) == 0 {
		return copies
	}
	var memory offheap.Arena
	defer memory.Free()
	foreseen := append(memory.Bytes(len(source.Data))[:0], source.Data...)
	for _, p := range pairs {
		p.Foresee(foreseen, target.Data, source.Data, copies)
	}
	return approximate(foreseen, target.Data)
}

func approximate(source, target []byte) []match.Copy {
	return slices.DeleteFunc(match.Find(source, target, binaryCosts), func(c match.Copy) bool { return c.Length < minCopy })
}

func pairPrograms(source, target Side, copies []match.Copy) (pairs []*address.Prediction) {
	for _, old := range source.Programs[:min(len(source.Programs), maxPrograms)] {
		if p := address.Pair(old, target.Programs, copies); p != nil {
			pairs = append(pairs, p)
		}
	}
	return pairs
}

func predict(source, target Side, copies []match.Copy) (predictions []*address.Prediction) {
	for _, p := range pairPrograms(source, target, copies) {
		if p.Learn(target.Data, source.Data, copies); p.Prune(target.Data, source.Data, copies) {
			p.Learn(target.Data, source.Data, copies)
		}
		if len(p.Regions) > 0 {
			predictions = append(predictions, p)
		}
	}
	return predictions
}

func (e *Encoded) add(stream, number int) {
	e.Streams[stream] = binary.AppendUvarint(e.Streams[stream], uint64(number))
}

func (e *Encoded) addCopies(copies []match.Copy, target []byte, literals int) {
	d, done := new(diagonals), 0
	for _, c := range append(slices.Clip(copies), match.Copy{At: len(target)}) {
		e.Streams[literals] = append(e.Streams[literals], target[done:c.At]...)
		e.add(LiteralLengths, c.At-done)
		if e.add(CopyLengths, c.Length); c.Length > 0 {
			e.add(Diagonals, int(d.code(c)))
			d.note(c)
		}
		e.Copied, done = e.Copied+c.Length, c.End()
	}
}

func (e *Encoded) addCorrections(guess, target []byte) (count int) {
	for done := 0; done < len(target); count++ {
		at := done + match.CommonPrefix(guess[done:], target[done:])
		if at == len(target) {
			break
		}
		e.add(Gaps, at-done)
		e.Streams[Differences] = binary.AppendVarint(e.Streams[Differences], int64(int32(wordAt(target, at)-wordAt(guess, at))))
		done = at + 4
	}
	return count
}
