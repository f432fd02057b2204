package rolling

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"hash"
	"io"
	"slices"
)

// wasteFactor bounds the bytes hashed in vain for each byte searched, so that a
// table whose weak checksums match everywhere cannot make a search quadratic.
const wasteFactor = 16

// Found receives a wanted block and its content, which is valid only during the call.
// An error ends the search.
type Found func(block int, data []byte) error

// Finder searches one old file after another for the blocks still missing. It is
// not safe for concurrent use.
type Finder struct {
	hints *Hints
	// run counts the blocks that must match in a row, and so those in the window.
	run    int
	slide  slider
	strong hash.Hash
	filter filter
	// runs is in order of key, and then of the records. starts has, for each word of the
	// filter, the first run whose key falls there.
	runs    []run
	starts  []int32
	wanted  []bool
	missing int
	buffer  []byte

	// A short last block is either summed with padding, which then follows the old data too,
	// or has no rolling checksum, and is tried against its table at likely places.
	padding []byte
	short   *Table
}

// run is the one or two blocks that a window may equal.
type run struct {
	key   uint64 // Its weak checksums, spread.
	block int32
	// reported is set in the first of equal runs.
	reported bool
}

// NewFinder prepares a search for the blocks that are not here. With a nil function, none is.
func NewFinder(table *Table, here func(block int) bool) *Finder {
	full := int(table.Length / int64(table.BlockSize))
	hints := &Hints{
		BlockSize: table.BlockSize, Length: table.Length, Records: table.Sums[:full*SumSize],
		WeakSize: weakSize, StrongSize: strongSize, Strong: table.Algorithm.newStrong,
	}
	f := newFinder(hints, 1, table.Algorithm.slider(table.BlockSize), table.Blocks(), here)
	if full < table.Blocks() {
		f.short = table
	}
	return f
}

func newFinder(hints *Hints, length int, slide slider, blocks int, here func(block int) bool) *Finder {
	f := &Finder{
		hints: hints, run: length, slide: slide, strong: hints.Strong(), filter: newFilter(blocks),
		runs: make([]run, hints.Blocks()+1-length), wanted: make([]bool, blocks),
	}
	for block := range f.wanted {
		if f.wanted[block] = here == nil || !here(block); f.wanted[block] {
			f.missing++
		}
	}
	// Unwanted blocks are indexed too: a match skips a whole block.
	f.starts = make([]int32, len(f.filter.words)+1)
	for block := range int32(len(f.runs)) {
		f.runs[block] = run{key: spread(hints.weakKey(f.records(block))), block: block}
		f.starts[f.filter.add(f.runs[block].key)+1]++
	}
	for word := range f.filter.words {
		f.starts[word+1] += f.starts[word]
	}
	slices.SortFunc(f.runs, func(a, b run) int {
		if a.key != b.key {
			return cmp.Compare(a.key, b.key)
		}
		return cmp.Or(bytes.Compare(f.records(a.block), f.records(b.block)), cmp.Compare(a.block, b.block))
	})
	return f
}

func (f *Finder) records(block int32) []byte { return f.hints.records(block, f.run) }

// Wants reports whether a block is wanted and not yet found.
func (f *Finder) Wants(block int) bool { return f.wanted[block] }

// Search reads old and reports each wanted block in it, once. It stops early when none
// is missing. A reader that fails only saves nothing more, so its error is dropped.
func (f *Finder) Search(ctx context.Context, old io.Reader, found Found) error {
	size := f.hints.BlockSize
	if f.buffer == nil {
		f.buffer = make([]byte, 0, 3*f.run*size+readSize)
	}
	s := search{Finder: f, found: found, data: f.buffer, hashedAt: -1}
	old = io.MultiReader(old, bytes.NewReader(f.padding))
	for at, atEnd := 0, false; !atEnd && f.missing > 0 && s.err == nil; s.err = cmp.Or(s.err, ctx.Err()) {
		kept := copy(s.data, s.data[at:])
		n, err := io.ReadFull(old, s.data[kept:cap(s.data)])
		s.data, s.base, atEnd = s.data[:kept+n], s.base+int64(at), err != nil
		if s.base == 0 {
			s.matchShort(0)
		}
		if atEnd {
			s.scan(s.data)
			s.matchShort(len(s.data) - int(f.hints.Length%int64(size)))
		} else {
			at = s.scan(s.data[:len(s.data)-size]) // A short block may follow the last window.
		}
	}
	return s.err
}

// search is the state of one pass over old data.
type search struct {
	*Finder
	found  Found
	err    error
	data   []byte // The part of old that is in memory.
	base   int64  // The offset of data in old.
	wasted int64

	candidate []byte // The records of the window.
	// digest is that of the block at the offset hashedAt in old. After a match, the
	// second block of a pair is the first of the next.
	digest   []byte
	hashedAt int64
}

// scan tries the windows in data, stepping over each block that matches. It returns the
// start of the first window that it has not tried.
func (s *search) scan(data []byte) (at int) {
	size, mask := s.hints.BlockSize, s.slide.mask
	for last := len(data) - s.run*size; at <= last && s.missing > 0 && s.err == nil; at += size {
		for weak, steps := s.slide.sum(data[at:]), 0; !s.match(at, weak&mask); at += steps {
			if at == last {
				return last + 1
			}
			steps, weak = s.slide.roll(weak, data[at:], s.filter)
		}
	}
	return at
}

// match reports the blocks of every run that equals the window at an index of data.
func (s *search) match(at int, weak uint64) bool {
	size, key := s.hints.BlockSize, spread(weak)
	word := s.filter.position(key) / 64
	runs := s.runs[s.starts[word]:s.starts[word+1]]
	_, known := slices.BinarySearchFunc(runs, key, func(r run, key uint64) int { return cmp.Compare(r.key, key) })
	if !known || s.wasted > wasteFactor*(s.base+int64(at+s.run*size)) {
		return false
	}
	s.describe(at, weak)
	first, known := slices.BinarySearchFunc(runs, s.candidate, func(r run, records []byte) int {
		return cmp.Or(cmp.Compare(r.key, key), bytes.Compare(s.records(r.block), records))
	})
	if !known {
		s.wasted += int64(s.run * size)
		return false
	}
	for i := first; !runs[first].reported && i < len(runs) && bytes.Equal(s.records(runs[i].block), s.candidate); i++ {
		for n := range s.run {
			s.report(int(runs[i].block)+n, at+n*size)
		}
	}
	runs[first].reported = true
	if s.short != nil && bytes.Equal(s.candidate, s.records(int32(len(s.runs)-1))) {
		s.matchShort(at + size)
	}
	return true
}

// describe sets the candidate to the records of the window.
func (s *search) describe(at int, weak uint64) {
	h := s.hints
	s.candidate = s.candidate[:0]
	for n := range s.run {
		start := at + n*h.BlockSize
		if offset := s.base + int64(start); offset != s.hashedAt {
			s.strong.Reset()
			s.strong.Write(s.data[start:][:h.BlockSize])
			s.digest, s.hashedAt = s.strong.Sum(s.digest[:0]), offset
		}
		var sum [4]byte
		binary.BigEndian.PutUint32(sum[:], uint32(weak>>(32*(s.run-1-n))))
		s.candidate = append(append(s.candidate, sum[4-h.WeakSize:]...), s.digest[:h.StrongSize]...)
	}
}

func (s *search) matchShort(at int) {
	if last := len(s.wanted) - 1; s.short != nil && s.wanted[last] && at >= 0 {
		if _, length := s.short.Span(last); s.short.Matches(last, s.data[at:min(at+length, len(s.data))]) {
			s.report(last, at)
		}
	}
}

// report passes on a block, without any padding.
func (s *search) report(block, at int) {
	if size := int64(s.hints.BlockSize); s.wanted[block] && s.err == nil {
		s.wanted[block] = false
		s.missing--
		s.err = s.found(block, s.data[at:][:min(size, s.hints.Length-int64(block)*size)])
	}
}
