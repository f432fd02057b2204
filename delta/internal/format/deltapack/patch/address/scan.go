package address

import "encoding/binary"

// Kind is a way to find references among the bytes of a region.
type Kind uint8

// The kinds, as patches number them.
const (
	// X86 finds branches, and operands that are relative to the instruction.
	X86 Kind = iota
	// X86Absolute finds operands that are addresses, in code that is not position-independent.
	X86Absolute
	// ARM64 finds branches, and addresses that are made of a page and an offset.
	ARM64
	// Pointers finds aligned addresses of 64 bits, and LoosePointers any that lead to code.
	Pointers
	LoosePointers
	// Relative finds aligned distances to code.
	Relative
	// Frames finds those of .eh_frame, each of which follows a distance back to a shared record.
	Frames
	// Based finds aligned distances from the start of the region.
	Based
	kinds
)

// form is the way in which four bytes hold an address.
type form uint8

const (
	absolute form = iota
	relative
	relativeToEnd
	backward
	based
	branch26
	branch19
	page
	pageOffset
)

// reference is a guess that the four bytes at a position of the source lead to an address.
type reference struct {
	at     int
	target uint32
	form   form
	// An offset in a page is in units of 1<<scale, and the instruction at pageAt gives the page.
	scale  uint8
	pageAt int
}

var le = binary.LittleEndian

// encode returns word, changed so that at the address site it leads to target.
func (r *reference) encode(word, site, base, target uint32) uint32 {
	field := func(value uint32, low, bits int) uint32 {
		mask := uint32(1<<bits-1) << low
		return word&^mask | value<<low&mask
	}
	switch r.form {
	case relative:
		return target - site
	case relativeToEnd:
		return target - site - 4
	case backward:
		return site - target
	case based:
		return target - base
	case branch26:
		return field((target-site)>>2, 0, 26)
	case branch19:
		return field((target-site)>>2, 5, 19)
	case page:
		pages := uint32(int32(target&^0xfff-site&^0xfff) >> 12)
		word = field(pages, 29, 2)
		return field(pages>>2, 5, 19)
	case pageOffset:
		return field(target&0xfff>>r.scale, 10, 12)
	}
	return target
}

// decode is the inverse of encode. For an offset in a page it gives only that.
func (r *reference) decode(word, site, base uint32) uint32 {
	switch r.form {
	case relative:
		return site + word
	case relativeToEnd:
		return site + 4 + word
	case backward:
		return site - word
	case based:
		return base + word
	case branch26:
		return site + uint32(int32(word<<6)>>4)
	case branch19:
		return site + uint32(int32(word>>5<<13)>>11)
	case page:
		return site&^0xfff + (word>>5<<2|word>>29&3)<<12
	case pageOffset:
		return word >> 10 & 0xfff << r.scale
	}
	return word
}

// scanner finds the references in a piece of a source.
type scanner struct {
	Space
	source []byte
	// A position plus toAddress is its address.
	toAddress uint32
	found     []reference
}

// scan replaces s.found by the references that lie wholly within source[at:end].
func (s *scanner) scan(r Region, at, end int) {
	s.found = s.found[:0]
	aligned := func(size uint32) int { return at + int(-s.address(at)&(size-1)) }
	switch r.Kind {
	case X86:
		s.scanX86(max(at, 2), end)
	case X86Absolute:
		s.scanX86Absolute(max(at, 4), end)
	case ARM64:
		s.scanARM64(aligned(4), end)
	case Pointers:
		s.scanPointers(aligned(8), end, 8, s.All)
	case LoosePointers:
		s.scanPointers(at, end, 1, s.Code)
	default:
		s.scanWords(r, aligned(4), end)
	}
}

func (s *scanner) address(at int) uint32 { return uint32(at) + s.toAddress }

func (s *scanner) add(at int, f form, target uint32) {
	s.found = append(s.found, reference{at: at, form: f, target: target})
}

// What the byte before a field of four may be.
const (
	x86Branch = 1 << iota
	x86Condition
	x86RIPOperand
)

var x86Before = func() (class [256]uint8) {
	for b := range class {
		switch {
		case b == 0xe8 || b == 0xe9:
			class[b] = x86Branch
		case b&0xf0 == 0x80:
			class[b] = x86Condition
		case b&0xc7 == 0x05:
			class[b] = x86RIPOperand
		}
	}
	return class
}()

func (s *scanner) scanX86(at, end int) {
	const twoByteOpcode, lea = 0x0f, 0x8d
	for b := s.source; at+4 <= end; at++ {
		class := x86Before[b[at-1]]
		if class == 0 || class == x86Condition && b[at-2] != twoByteOpcode {
			continue
		}
		target := s.address(at) + 4 + le.Uint32(b[at:])
		if inCode := s.Code.has(target); class != x86RIPOperand && inCode || class == x86RIPOperand && s.All.has(target) && (!inCode || b[at-2] == lea) {
			s.add(at, relativeToEnd, target)
			at += 4
		}
	}
}

func (s *scanner) scanX86Absolute(at, end int) {
	const push, arithmetic, store = 0x68, 0x81, 0xc7
	for b := s.source; at+4 <= end; at++ {
		target := le.Uint32(b[at:])
		if !s.All.has(target) {
			continue
		}
		last := b[at-1]
		immediate := last&0xf8 == 0xb8 || last == push || last == 0x3d ||
			b[at-2] == arithmetic || b[at-3] == arithmetic || b[at-2] == store || b[at-3] == store || b[at-4] == store
		displacement := last&7 == 5 && b[at-2]&0xc7 == 4 || last&0xc0 == 0x80 && b[at-2]&0xf0 == 0x80
		if immediate || displacement {
			s.add(at, absolute, target)
			at += 3
		}
	}
}

func (s *scanner) scanARM64(at, end int) {
	// pages has, for each register, one more than the index in s.found of the page that it holds.
	var pages [32]int
	var used [32]bool
	for ; at+4 <= end; at += 4 {
		word, r := le.Uint32(s.source[at:]), reference{at: at}
		switch {
		case word&0x7c000000 == 0x14000000: // B, BL
			r.form = branch26
		case word&0xff000010 == 0x54000000 || word&0x7e000000 == 0x34000000: // B.cond, CBZ, CBNZ
			r.form = branch19
		case word&0x9f000000 == 0x90000000: // ADRP
			r.form = page
			pages[word&31], used[word&31] = len(s.found)+1, false
		case word&0xffc00000 == 0x91000000: // ADD
			r.form = pageOffset
		case word&0x3b000000 == 0x39000000: // A load or a store, with an unsigned offset
			if r.form, r.scale = pageOffset, uint8(word>>30); word&0x04800000 == 0x04800000 {
				r.scale = 4
			}
		default:
			continue
		}
		r.target = r.decode(word, s.address(at), 0)
		if r.form == pageOffset {
			register := word >> 5 & 31
			holder := pages[register]
			// What it overwrites holds no page any more.
			if word&0xffc00000 == 0x91000000 || word&0x04c00000 == 0x00400000 {
				pages[word&31] = 0
			}
			if holder == 0 || r.target > 0xfff {
				continue
			}
			p := &s.found[holder-1]
			if r.target, r.pageAt = r.target|p.target&^0xfff, p.at; !used[register] {
				p.target, used[register] = r.target, true
			}
		}
		s.found = append(s.found, r)
	}
}

func (s *scanner) scanPointers(at, end, step int, targets Range) {
	for ; at+8 <= end; at += step {
		if value := le.Uint64(s.source[at:]); uint32(value>>32) == s.Upper && targets.has(uint32(value)) {
			s.add(at, absolute, uint32(value))
			at += 8 - step
		}
	}
}

func (s *scanner) scanWords(r Region, first, end int) {
	for at := first; at+4 <= end; at += 4 {
		word := le.Uint32(s.source[at:])
		if r.Kind == Based {
			if s.All.has(r.Start + word) {
				s.add(at, based, r.Start+word)
			}
		} else if target := s.address(at) + word; s.Code.has(target) {
			if r.Kind == Frames && at > first {
				if record := s.address(at-4) - le.Uint32(s.source[at-4:]); r.has(record) {
					s.add(at-4, backward, record)
				}
			}
			s.add(at, relative, target)
		}
	}
}
