package rolling

import (
	"context"
	"encoding/binary"
	"io"
)

// wasteFactor bounds the bytes hashed in vain for each byte searched, so that a
// table whose weak checksums match everywhere cannot make a search quadratic.
const wasteFactor = 16

// Found receives a wanted block, its offset in the old data and its content,
// which is valid only during the call. An error ends the search.
type Found func(block int, offset int64, data []byte) error

// Finder searches one old file after another for the blocks still missing. It is
// not safe for concurrent use.
type Finder struct {
	table   *Table
	slide   slider
	filter  filter
	weaks   map[uint32]struct{}
	groups  map[[SumSize]byte]int32 // The first of the full blocks with these checksums.
	next    []int32                 // The next block of the same group, or -1.
	wanted  []bool
	missing int
	short   int // The short last block, or -1.
	buffer  []byte
}

// NewFinder prepares a search for the blocks that wanted accepts; nil accepts all.
func NewFinder(table *Table, wanted func(block int) bool) *Finder {
	blocks := table.Blocks()
	f := &Finder{
		table:  table,
		slide:  table.Algorithm.slider(table.BlockSize),
		filter: newFilter(blocks),
		weaks:  make(map[uint32]struct{}, blocks),
		groups: make(map[[SumSize]byte]int32, blocks),
		next:   make([]int32, blocks),
		wanted: make([]bool, blocks),
		short:  -1,
	}
	for block := range blocks {
		if wanted == nil || wanted(block) {
			f.wanted[block] = true
			f.missing++
		}
		if _, length := table.Span(block); length < table.BlockSize {
			f.short = block
			continue
		}
		// Unwanted blocks are indexed too: a match skips a whole block.
		f.index(block)
	}
	return f
}

func (f *Finder) index(block int) {
	sum := [SumSize]byte(f.table.sum(block))
	weak := binary.BigEndian.Uint32(sum[:])
	f.filter.add(weak)
	f.weaks[weak] = struct{}{}
	first, known := f.groups[sum]
	if !known {
		first = -1
	}
	if f.wanted[block] {
		f.next[block], first = first, int32(block)
	}
	f.groups[sum] = first
}

// Missing counts the wanted blocks that no search has found.
func (f *Finder) Missing() int { return f.missing }

// Wants reports whether a block is wanted and not yet found.
func (f *Finder) Wants(block int) bool { return f.wanted[block] }

// Search reads old and reports each wanted block in it, once. It stops early when
// none is missing. A short last block has no rolling checksum: it is tried at the
// start and the end of old, and after the block that precedes it.
func (f *Finder) Search(ctx context.Context, old io.Reader, found Found) error {
	if f.missing == 0 {
		return nil
	}
	if f.buffer == nil {
		f.buffer = make([]byte, 0, 3*f.table.BlockSize+readSize)
	}
	s := search{Finder: f, old: old, found: found, data: f.buffer, tryShort: true}
	for f.missing > 0 && !s.atEnd {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := s.refill(); err != nil {
			return err
		}
		if err := s.scan(); err != nil {
			return err
		}
	}
	if f.short < 0 {
		return nil
	}
	_, length := f.table.Span(f.short)
	return s.matchShort(len(s.data) - length)
}

// search is the state of one pass over old data.
type search struct {
	*Finder
	old   io.Reader
	found Found
	data  []byte // The part of old that is in memory.
	base  int64  // The offset of data in old.
	atEnd bool   // Whether data reaches the end of old.

	at       int // The start of the window in data.
	weak     uint32
	rolling  bool // Whether weak belongs to the window.
	tryShort bool
	wasted   int64
}

// refill reads on, keeping one block before the window for the short last block.
func (s *search) refill() error {
	drop := max(0, s.at-s.table.BlockSize)
	kept := copy(s.data, s.data[drop:])
	s.base += int64(drop)
	s.at -= drop
	n, atEnd, err := fill(s.old, s.data[kept:cap(s.data)])
	s.data, s.atEnd = s.data[:kept+n], atEnd
	return err
}

// scan moves the window as far as the data in memory allows.
func (s *search) scan() error {
	size := s.table.BlockSize
	for s.missing > 0 {
		rest := s.data[s.at:]
		if len(rest) <= size && !s.atEnd {
			return nil
		}
		if s.tryShort {
			s.tryShort = false
			if err := s.matchShort(s.at); err != nil {
				return err
			}
		}
		if len(rest) < size || len(rest) == size && s.rolling {
			return nil
		}
		if s.rolling {
			var steps int
			steps, s.weak = s.slide(s.weak, rest, rest[size:], s.filter)
			s.at += steps
		} else {
			s.weak, s.rolling = s.table.Algorithm.weak(rest[:size]), true
		}
		if err := s.matchWindow(); err != nil {
			return err
		}
	}
	return nil
}

// matchWindow reports the blocks that equal the window, and then steps over it.
func (s *search) matchWindow() error {
	size := s.table.BlockSize
	offset := s.base + int64(s.at)
	if _, known := s.weaks[s.weak]; !known || s.wasted > wasteFactor*(offset+int64(size)) {
		return nil
	}
	window := s.data[s.at:][:size]
	var sum [SumSize]byte
	binary.BigEndian.PutUint32(sum[:], s.weak)
	*(*[strongSize]byte)(sum[weakSize:]) = s.table.Algorithm.strong(window)
	first, known := s.groups[sum]
	if !known {
		s.wasted += int64(size)
		return nil
	}
	s.groups[sum] = -1
	for block := first; block >= 0; block = s.next[block] {
		if err := s.report(int(block), offset, window); err != nil {
			return err
		}
	}
	s.at += size
	s.rolling = false
	s.tryShort = s.short > 0 && sum == [SumSize]byte(s.table.sum(s.short-1))
	return nil
}

func (s *search) matchShort(at int) error {
	if s.short < 0 || !s.wanted[s.short] {
		return nil
	}
	_, length := s.table.Span(s.short)
	if at < 0 || at+length > len(s.data) || !s.table.Matches(s.short, s.data[at:][:length]) {
		return nil
	}
	return s.report(s.short, s.base+int64(at), s.data[at:][:length])
}

func (s *search) report(block int, offset int64, data []byte) error {
	s.wanted[block] = false
	s.missing--
	return s.found(block, offset, data)
}
