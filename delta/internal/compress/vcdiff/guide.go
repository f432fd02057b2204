package vcdiff

import (
	"cmp"
	"context"
	"io"
	"slices"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

// Literal is the origin of bytes that are not worth looking for, such as zeros.
const Literal = -1

// Known is a part of the target that needs no search.
type Known struct {
	byterange.Range
	// From is the offset of the same bytes in the source, or Literal.
	From int64
}

// Guide is what the caller knows of two files. Its lists ascend and do not overlap.
type Guide struct {
	Known []Known
	// Search has the parts of the source in which the rest of the target is looked for.
	Search []byterange.Range
	// Starts are offsets of the target at which a window begins, so that a reader can skip
	// there cheaply. Those within the first window are passed over.
	Starts []int64
}

// EncodeGuided is [Encode], at a cost that follows what the guide leaves open. It reads
// only the parts of the source that are searched, and does not check the known copies.
func EncodeGuided(ctx context.Context, out io.Writer, source *io.SectionReader, target io.Reader, guide Guide, options Options) error {
	e := encoder{Options: options, sourceSize: int(source.Size()), known: guide.Known, starts: guide.Starts}
	var parts []io.Reader
	for _, part := range guide.Search {
		e.searched.add(int(part.Offset), int(part.Length))
		parts = append(parts, io.NewSectionReader(source, part.Offset, part.Length))
	}
	return e.encode(ctx, out, io.MultiReader(parts...), target)
}

// windowSize returns the most bytes that the window at position may have.
func (e *encoder) windowSize(position int) int {
	for _, start := range e.starts {
		if size := int(start) - position; size > 0 && start >= encodeWindow {
			return min(size, encodeWindow)
		}
	}
	return encodeWindow
}

// excerpt relates a file to some of its parts, joined in order.
type excerpt []excerptPart

type excerptPart struct{ inFile, inExcerpt, size int }

func (x excerpt) size() int {
	if len(x) == 0 {
		return 0
	}
	return x[len(x)-1].inExcerpt + x[len(x)-1].size
}

func (x *excerpt) add(offset, size int) {
	if size > 0 {
		*x = append(*x, excerptPart{offset, x.size(), size})
	}
}

// locate returns the place in the file of one of its bytes, and how many are in a row from there.
func (x excerpt) locate(position int) (offset, run int) {
	part := x[sort.Search(len(x), func(i int) bool { return x[i].inExcerpt > position })-1]
	return part.inFile + position - part.inExcerpt, part.inExcerpt + part.size - position
}

// before returns how many of its bytes lie before an offset of the file.
func (x excerpt) before(offset int) int {
	i := sort.Search(len(x), func(i int) bool { return x[i].inFile+x[i].size > offset })
	if i == len(x) {
		return x.size()
	}
	return x[i].inExcerpt + max(0, offset-x[i].inFile)
}

// findCopies returns the copies from source[low:high] for the window at position, in order.
func (e *encoder) findCopies(window []byte, position, low, high int) []match.Copy {
	copies, open := e.takeKnown(position, len(window), low, high)
	rest := window
	if open.size() < len(window) {
		rest = e.rest[:0]
		for _, part := range open {
			rest = append(rest, window[part.inFile:][:part.size]...)
		}
		e.rest = rest
	}
	for _, m := range e.matcher.Next(rest, e.searched.before(low), e.searched.before(high)) {
		// A match breaks wherever either excerpt leaves something out.
		for done := 0; done < m.Length; {
			to, toRun := open.locate(m.At + done)
			from, fromRun := e.searched.locate(m.From + done)
			size := min(m.Length-done, toRun, fromRun)
			copies, done = append(copies, match.Copy{At: to, From: from, Length: size}), done+size
		}
	}
	slices.SortFunc(copies, func(a, b match.Copy) int { return cmp.Compare(a.At, b.At) })
	return copies
}

// takeKnown returns the known copies of the next window, and the parts left to search for.
func (e *encoder) takeKnown(position, size, low, high int) (copies []match.Copy, open excerpt) {
	done := 0
	for ; len(e.known) > 0 && int(e.known[0].Offset) < position+size; e.known = e.known[1:] {
		known := e.known[0]
		offset := int(known.Offset) - position
		start := max(offset, 0)
		m := match.Copy{At: start, From: int(known.From) + start - offset, Length: min(offset+int(known.Length), size) - start}
		open.add(done, m.At-done)
		done = m.End()
		if known.From != Literal && low <= m.From && m.From+m.Length <= high {
			copies = append(copies, m)
		}
		if offset+int(known.Length) > size {
			break
		}
	}
	open.add(done, size-done)
	return copies, open
}
