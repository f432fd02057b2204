// Package address predicts the addresses in a new version of a program.
//
// When a function grows, all that follows it moves, and so every reference across that place
// changes. A patch says once how far each stretch of addresses has moved, and mostly its
// copies say that already. A wrong guess only costs a correction, so no instruction is
// decoded for certain. Addresses are counted modulo 2³².
package address

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

const (
	maxMappings, maxRegions, maxSteps = 1024, 256, 1 << 20
	// A copy of at least minTelling bytes shows how far their addresses have moved.
	minTelling = 16
)

// Range is a stretch of addresses.
type Range struct{ Start, Size uint32 }

func (r Range) end() uint32 { return r.Start + r.Size }

func (r Range) has(address uint32) bool { return address-r.Start < r.Size }

func (r Range) union(other Range) Range {
	if r.Size == 0 {
		return other
	}
	start := min(r.Start, other.Start)
	return Range{start, max(r.end(), other.end()) - start}
}

// Space says which numbers may be addresses.
type Space struct {
	All, Code Range
	// Upper is the upper half of a pointer.
	Upper uint32
}

// Mapping gives addresses to the bytes of a text from Offset on.
type Mapping struct {
	Offset int
	Range
}

func (m Mapping) toAddress() uint32 { return m.Start - uint32(m.Offset) }

// Region is a stretch of the old program that has references of one kind.
type Region struct {
	Kind Kind
	Range
	// baseShift is how far the start of a region of the kind Based has moved.
	baseShift uint32
}

// step says how far the addresses from one on have moved.
type step struct{ address, shift uint32 }

// Prediction relates a program in a source to one in a target.
type Prediction struct {
	// Program is the old one.
	Program
	target []Mapping
	// steps override what the copies show. Each shift is a difference from the one before it.
	steps []step
}

// piece is a part of a copy that lies within one mapping on each side.
type piece struct {
	match.Copy
	// old and next are the addresses of its start.
	old, next uint32
}

// within returns the copies from the first of the target's mappings to the last.
func (p *Prediction) within(copies []match.Copy) []match.Copy {
	if len(p.target) == 0 {
		return nil
	}
	first, last := p.target[0], p.target[len(p.target)-1]
	copies = copies[sort.Search(len(copies), func(i int) bool { return copies[i].End() > first.Offset }):]
	return copies[:sort.Search(len(copies), func(i int) bool { return copies[i].At >= last.Offset+int(last.Size) })]
}

// Work estimates what [Prediction.Apply] takes, as the bytes that could be copied in that time.
func (p *Prediction) Work(copies []match.Copy) (work int64) {
	for _, c := range p.within(copies) {
		work += int64(c.Length + len(p.Regions) + minTelling)
	}
	return work
}

// pieces calls visit in the order of the copies.
func (p *Prediction) pieces(copies []match.Copy, visit func(piece)) {
	after := func(mappings []Mapping, offset int) []Mapping {
		return mappings[sort.Search(len(mappings), func(i int) bool { return mappings[i].Offset+int(mappings[i].Size) > offset }):]
	}
	for _, c := range p.within(copies) {
		for c.Length > 0 {
			old, next := after(p.Mappings, c.From), after(p.target, c.At)
			if len(old) == 0 || len(next) == 0 {
				break
			}
			length := max(old[0].Offset-c.From, next[0].Offset-c.At)
			if length <= 0 {
				length = min(c.Length, old[0].Offset+int(old[0].Size)-c.From, next[0].Offset+int(next[0].Size)-c.At)
				visit(piece{match.Copy{At: c.At, From: c.From, Length: length}, uint32(c.From) + old[0].toAddress(), uint32(c.At) + next[0].toAddress()})
			}
			c = match.Copy{At: c.At + length, From: c.From + length, Length: c.Length - length}
		}
	}
}

// references calls visit with those of each piece, for one region after another.
func (p *Prediction) references(source []byte, copies []match.Copy, visit func(region int, c piece, found []reference)) {
	s := scanner{Space: p.Space, source: source}
	p.pieces(copies, func(c piece) {
		s.toAddress = c.old - uint32(c.From)
		for i, r := range p.Regions {
			start, end := max(int64(r.Start), int64(c.old)), min(int64(r.Start)+int64(r.Size), int64(c.old)+int64(c.Length))
			if start < end {
				s.scan(r, c.From+int(start-int64(c.old)), c.From+int(end-int64(c.old)))
				visit(i, c, s.found)
			}
		}
	})
}

// shown returns the steps that the copies show, in order. A copy of bytes that all lie
// within an earlier one shows nothing.
func (p *Prediction) shown(copies []match.Copy) (steps []step) {
	type stretch struct{ old, length, shift uint32 }
	var telling []stretch
	p.pieces(copies, func(c piece) {
		if c.Length >= minTelling {
			telling = append(telling, stretch{c.old, uint32(c.Length), c.next - c.old})
		}
	})
	slices.SortFunc(telling, func(a, b stretch) int {
		return cmp.Or(cmp.Compare(a.old, b.old), cmp.Compare(b.length, a.length), cmp.Compare(a.shift, b.shift))
	})
	var covered int64
	for _, s := range telling {
		if end := int64(s.old) + int64(s.length); end > covered {
			steps, covered = append(steps, step{s.old, s.shift}), end
		}
	}
	return steps
}

// shifts says how far any address has moved.
type shifts struct {
	steps []step
	// The steps that matter to an address start at first[(address-low)>>bucketBits].
	first      []int32
	low        uint32
	bucketBits uint8
}

func (p *Prediction) shifts(copies []match.Copy) *shifts {
	shown, own := p.shown(copies), p.steps
	s := &shifts{steps: make([]step, 1, 1+len(shown)+len(own))}
	for len(shown)+len(own) > 0 {
		if len(own) == 0 || len(shown) > 0 && shown[0].address <= own[0].address {
			s.steps, shown = append(s.steps, shown[0]), shown[1:]
		} else {
			s.steps, own = append(s.steps, step{own[0].address, own[0].shift + s.steps[len(s.steps)-1].shift}), own[1:]
		}
	}
	s.low = s.steps[min(1, len(s.steps)-1)].address
	span := s.steps[len(s.steps)-1].address - s.low
	for span>>s.bucketBits > uint32(2*len(s.steps)) {
		s.bucketBits++
	}
	s.first = make([]int32, span>>s.bucketBits+2)
	for i, bucket := 0, 0; bucket < len(s.first); bucket++ {
		for i+1 < len(s.steps) && uint64(s.steps[i+1].address-s.low) <= uint64(bucket)<<s.bucketBits {
			i++
		}
		s.first[bucket] = int32(i)
	}
	return s
}

func (s *shifts) of(address uint32) uint32 {
	if address < s.low {
		return 0
	}
	bucket := min(int((address-s.low)>>s.bucketBits), len(s.first)-2)
	low, high := s.first[bucket], s.first[bucket+1]
	for low < high {
		if middle := (low + high + 1) / 2; s.steps[middle].address <= address {
			low = middle
		} else {
			high = middle - 1
		}
	}
	return s.steps[low].shift
}

// guesses calls visit with each reference's position in the target, and its old and its guessed word.
func (p *Prediction) guesses(source []byte, copies []match.Copy, visit func(region, at int, old, guess uint32)) {
	shifts := p.shifts(copies)
	p.references(source, copies, func(region int, c piece, found []reference) {
		base := p.Regions[region].Start + p.Regions[region].baseShift
		for i := range found {
			r := &found[i]
			old := le.Uint32(source[r.at:])
			visit(region, r.at-c.Diagonal(), old, r.encode(old, c.next+uint32(r.at-c.From), base, r.target+shifts.of(r.target)))
		}
	})
}

// Apply rewrites the references in a target that the copies have filled. They must lie
// within both texts.
func (p *Prediction) Apply(target, source []byte, copies []match.Copy) {
	p.guesses(source, copies, func(_, at int, _, guess uint32) { le.PutUint32(target[at:], guess) })
}

// Append appends the prediction to two of a patch's streams.
func (p *Prediction) Append(fields, steps []byte) (_, _ []byte) {
	fields = object.AppendNumbers(fields, uint64(p.All.Start), uint64(p.All.Size), uint64(p.Code.Start-p.All.Start), uint64(p.Code.Size), uint64(p.Upper))
	for _, mappings := range [][]Mapping{p.Mappings, p.target} {
		fields = object.AppendNumbers(fields, uint64(len(mappings)))
		var last Mapping
		for _, m := range mappings {
			fields = object.AppendNumbers(fields, uint64(m.Offset-last.Offset-int(last.Size)), uint64(m.Size))
			fields, last = appendShift(fields, m.toAddress()-last.toAddress()), m
		}
	}
	fields = object.AppendNumbers(fields, uint64(len(p.Regions)))
	var last uint32
	for _, r := range p.Regions {
		fields = appendShift(object.AppendNumbers(fields, uint64(r.Kind), uint64(r.Size)), r.Start-last)
		if last = r.end(); r.Kind == Based {
			fields = appendShift(fields, r.baseShift)
		}
	}
	fields, last = object.AppendNumbers(fields, uint64(len(p.steps))), 0
	for _, s := range p.steps {
		steps, last = object.AppendNumbers(steps, uint64(s.address-last)), s.address
	}
	for _, s := range p.steps {
		steps = appendShift(steps, s.shift)
	}
	return fields, steps
}

func appendShift(b []byte, shift uint32) []byte { return binary.AppendVarint(b, int64(int32(shift))) }

// Read reads what [Prediction.Append] wrote.
func Read(fields, steps *object.Decoder) *Prediction {
	// No byte is scanned more often than this.
	const maxOverlap = 4
	const maxOffset = 1 << 30
	word := func() uint32 { return uint32(fields.Number(math.MaxUint32)) }
	p := new(Prediction)
	p.All = Range{word(), word()}
	p.Code, p.Upper = Range{p.All.Start + word(), word()}, word()
	for _, mappings := range []*[]Mapping{&p.Mappings, &p.target} {
		var last Mapping
		for range fields.Count(maxMappings) {
			m := Mapping{Offset: last.Offset + int(last.Size)}
			m.Offset += int(fields.Int(int64(maxOffset - m.Offset)))
			m.Size = uint32(fields.Int(int64(maxOffset - m.Offset)))
			m.Start = uint32(m.Offset) + last.toAddress() + uint32(fields.Signed())
			*mappings, last = append(*mappings, m), m
		}
	}
	var last uint32
	for range fields.Count(maxRegions) {
		r := Region{Kind: Kind(fields.Number(uint64(kinds - 1))), Range: Range{Size: word()}}
		if r.Start = last + uint32(fields.Signed()); r.Kind == Based {
			r.baseShift = uint32(fields.Signed())
		}
		p.Regions, last = append(p.Regions, r), r.end()
	}
	fields.Require(overlap(p.Regions) <= maxOverlap)
	p.steps, last = make([]step, fields.Int(int64(min(maxSteps, steps.Len())))), 0
	for i := range p.steps {
		last += uint32(steps.Number(uint64(math.MaxUint32 - last)))
		p.steps[i].address = last
	}
	for i := range p.steps {
		p.steps[i].shift = uint32(steps.Signed())
	}
	return p
}

// overlap returns the most regions that share an address.
func overlap(regions []Region) (most int) {
	for _, r := range regions {
		count := 0
		for _, other := range regions {
			if other.has(r.Start) {
				count++
			}
		}
		most = max(most, count)
	}
	return most
}
