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

// Hints describes a file as zsync does, by checksums that are cut too short to prove
// anything. What [HintFinder] finds is therefore only likely to be right.
type Hints struct {
	BlockSize int
	// Length is the size of the file. The last block is summed with zeros after it.
	Length int64
	// Paired demands that two blocks in a row match, which makes up for shorter sums.
	Paired bool
	// A record has the last WeakSize bytes of rsync's two 16-bit sums, and then the
	// first StrongSize bytes of the Strong hash.
	WeakSize, StrongSize int
	Strong               func() hash.Hash
	Records              []byte
}

// Blocks counts the blocks.
func (h *Hints) Blocks() int { return len(h.Records) / (h.WeakSize + h.StrongSize) }

// run counts the blocks that must match in a row.
func (h *Hints) run() int {
	if h.Paired && h.Blocks() > 1 {
		return 2
	}
	return 1
}

// records returns those of the run that starts at a block.
func (h *Hints) records(block int32) []byte {
	size := h.WeakSize + h.StrongSize
	return h.Records[int(block)*size:][:h.run()*size]
}

// weakKey joins the weak sums of a run's records.
func (h *Hints) weakKey(records []byte) (key uint64) {
	for record := range slices.Chunk(records, h.WeakSize+h.StrongSize) {
		var weak [4]byte
		copy(weak[4-h.WeakSize:], record)
		key = key<<32 | uint64(binary.BigEndian.Uint32(weak[:]))
	}
	return key
}

// HintFinder searches one old file after another for the blocks still missing. It is
// not safe for concurrent use.
type HintFinder struct {
	hints  *Hints
	filter filter
	// runs is in order of the weak sums, and then of the whole records.
	runs    []hintRun
	found   []bool
	missing int
	strong  hash.Hash
}

type hintRun struct {
	key   uint64
	block int32
	// reported is set in the first of equal runs.
	reported bool
}

// NewHintFinder prepares a search. The caller has checked the hints' sizes.
func NewHintFinder(hints *Hints) *HintFinder {
	blocks := hints.Blocks()
	f := &HintFinder{
		hints: hints, filter: newFilter(blocks), runs: make([]hintRun, blocks+1-hints.run()),
		found: make([]bool, blocks), missing: blocks, strong: hints.Strong(),
	}
	for i := range f.runs {
		f.runs[i] = hintRun{key: hints.weakKey(hints.records(int32(i))), block: int32(i)}
		f.filter.add(fold(f.runs[i].key))
	}
	slices.SortFunc(f.runs, func(a, b hintRun) int {
		if a.key != b.key {
			return cmp.Compare(a.key, b.key)
		}
		return cmp.Or(bytes.Compare(hints.records(a.block), hints.records(b.block)), cmp.Compare(a.block, b.block))
	})
	return f
}

// fold fits a key to the filter.
func fold(key uint64) uint32 { return uint32(key * 0x9e3779b97f4a7c15 >> 32) }

// Search reads old and reports each missing block that seems to be in it, once. The
// last block comes without its zeros.
func (f *HintFinder) Search(ctx context.Context, old io.Reader, found Found) error {
	size := f.hints.BlockSize
	s := hintSearch{HintFinder: f, report: found, span: f.hints.run() * size, mask: uint32(1<<(8*f.hints.WeakSize) - 1), hashedAt: -1}
	// The zeros let the last block match at the end of old.
	old = io.MultiReader(old, bytes.NewReader(make([]byte, size)))
	s.data = make([]byte, 0, 2*s.span+readSize)
	for atEnd := false; !atEnd && f.missing > 0; {
		kept := copy(s.data, s.data[s.at:])
		s.base, s.at = s.base+int64(s.at), 0
		n, ended, err := fill(old, s.data[kept:cap(s.data)])
		if err := cmp.Or(ctx.Err(), err); err != nil {
			return err
		}
		s.data, atEnd = s.data[:kept+n], ended
		if err := s.scan(); err != nil {
			return err
		}
	}
	return nil
}

// sums are rsync's two, of one block.
type sums struct{ a, b uint16 }

func sumsOf(block []byte) (s sums) {
	for _, x := range block {
		s.a += uint16(x)
		s.b += s.a
	}
	return s
}

func (s sums) roll(out, in byte, blockSize uint16) sums {
	s.a += uint16(in) - uint16(out)
	s.b += s.a - blockSize*uint16(out)
	return s
}

func (s sums) weak() uint32 { return uint32(s.a)<<16 | uint32(s.b) }

// hintSearch is the state of one pass over old data.
type hintSearch struct {
	*HintFinder
	report Found
	span   int // The length of a run.
	mask   uint32
	data   []byte // The part of old that is in memory.
	base   int64  // The offset of data in old.
	at     int    // The start of the window in data.
	wasted int64

	candidate []byte // The records of the window.
	// digest is that of the block at the offset hashedAt in old. After a match, the
	// second block of a pair is the first of the next.
	digest   []byte
	hashedAt int64
}

// scan tries every window in memory.
func (s *hintSearch) scan() error {
	size, last := s.hints.BlockSize, len(s.data)-s.span
	for s.at <= last && s.missing > 0 {
		data, at := s.data, s.at
		first := sumsOf(data[at:][:size])
		second, paired := first, s.span > size
		if paired {
			second = sumsOf(data[at+size:][:size])
		}
		for s.at = last + 1; ; at++ {
			key := uint64(first.weak() & s.mask)
			if paired {
				key = key<<32 | uint64(second.weak()&s.mask)
			}
			if s.filter.mayHold(fold(key)) {
				if matched, err := s.match(at, key); err != nil {
					return err
				} else if matched {
					s.at = at + size
					break
				}
			}
			if at == last {
				break
			}
			first = first.roll(data[at], data[at+size], uint16(size))
			second = second.roll(data[at+size], data[at+s.span], uint16(size))
		}
	}
	return nil
}

// match reports the blocks of every run that the window at an index of data equals.
func (s *hintSearch) match(at int, key uint64) (bool, error) {
	h, offset := s.hints, s.base+int64(at)
	from, known := slices.BinarySearchFunc(s.runs, key, func(r hintRun, key uint64) int { return cmp.Compare(r.key, key) })
	if !known || s.wasted > wasteFactor*(offset+int64(s.span)) {
		return false, nil
	}
	s.describe(at, key)
	skip, known := slices.BinarySearchFunc(s.runs[from:], s.candidate, func(r hintRun, records []byte) int {
		return cmp.Or(cmp.Compare(r.key, key), bytes.Compare(h.records(r.block), records))
	})
	if !known {
		s.wasted += int64(s.span)
		return false, nil
	}
	equal := s.runs[from+skip:]
	if equal[0].reported {
		return true, nil
	}
	equal[0].reported = true
	for i := 0; i < len(equal) && bytes.Equal(h.records(equal[i].block), s.candidate); i++ {
		for n := range h.run() {
			if err := s.reportBlock(int(equal[i].block)+n, at+n*h.BlockSize); err != nil {
				return false, err
			}
		}
	}
	return true, nil
}

// describe sets the candidate to the records of the window.
func (s *hintSearch) describe(at int, key uint64) {
	h := s.hints
	s.candidate = s.candidate[:0]
	for n := range h.run() {
		start := at + n*h.BlockSize
		if offset := s.base + int64(start); offset != s.hashedAt {
			s.strong.Reset()
			s.strong.Write(s.data[start:][:h.BlockSize])
			s.digest, s.hashedAt = s.strong.Sum(s.digest[:0]), offset
		}
		var weak [4]byte
		binary.BigEndian.PutUint32(weak[:], uint32(key>>(32*(h.run()-1-n))))
		s.candidate = append(append(s.candidate, weak[4-h.WeakSize:]...), s.digest[:h.StrongSize]...)
	}
}

func (s *hintSearch) reportBlock(block, at int) error {
	if s.found[block] {
		return nil
	}
	s.found[block] = true
	s.missing--
	size := int64(s.hints.BlockSize)
	return s.report(block, s.base+int64(at), s.data[at:][:min(size, s.hints.Length-int64(block)*size)])
}
