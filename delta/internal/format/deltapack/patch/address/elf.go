package address

import (
	"cmp"
	"debug/elf"
	"io"
	"slices"
	"strings"
)

// Magic starts the files that [ReadELF] knows: those of 64 bits, with the lowest byte first.
const Magic = elf.ELFMAG + "\x02\x01"

// Program is what is known of an executable or a library.
type Program struct {
	Space
	Mappings []Mapping
	Regions  []Region
}

// ReadELF returns nil unless the file is a program for x86-64 or arm64.
func ReadELF(file io.ReaderAt) *Program {
	f, err := elf.NewFile(file)
	if err != nil || f.Class != elf.ELFCLASS64 || f.Type != elf.ET_EXEC && f.Type != elf.ET_DYN ||
		f.Machine != elf.EM_X86_64 && f.Machine != elf.EM_AARCH64 || len(f.Sections) > maxRegions/2 {
		return nil
	}
	p := &Program{Space: spaceOf(f.Sections)}
	if p.Code.Size == 0 {
		return nil
	}
	sections := slices.Clone(f.Sections)
	slices.SortStableFunc(sections, func(a, b *elf.Section) int { return cmp.Compare(a.Offset, b.Offset) })
	for _, s := range sections {
		if s.Type == elf.SHT_NOBITS || s.Size == 0 || s.Flags&elf.SHF_COMPRESSED != 0 || s.Offset|s.Size >= 1<<31 {
			continue
		}
		// What is not loaded gets addresses beyond all that is.
		at := uint32(s.Addr)
		if s.Addr == 0 {
			at = (p.All.end()+0xfff)&^0xfff + uint32(s.Offset)
		}
		p.addMapping(Mapping{int(s.Offset), Range{at, uint32(s.Size)}})
		for _, kind := range kindsOf(f, s) {
			p.addRegion(Region{Kind: kind, Range: Range{at, uint32(s.Size)}})
		}
	}
	if len(p.Mappings) == 0 {
		return nil
	}
	return p
}

func spaceOf(sections []*elf.Section) (space Space) {
	for _, s := range sections {
		if s.Flags&elf.SHF_ALLOC == 0 || s.Addr == 0 || s.Type != elf.SHT_PROGBITS && s.Type != elf.SHT_NOBITS {
			continue
		}
		if s.Name == ".interp" { // It comes first, where addresses are too like other small numbers.
			continue
		}
		own := Range{uint32(s.Addr), uint32(s.Size)}
		if space.All = space.All.union(own); s.Flags&elf.SHF_EXECINSTR != 0 {
			space.Code, space.Upper = space.Code.union(own), uint32(s.Addr>>32)
		}
	}
	space.All.Size++ // A pointer may lead to the end.
	return space
}

// kindsOf returns the kinds of reference that a section may have.
func kindsOf(f *elf.File, s *elf.Section) []Kind {
	switch code := s.Flags&elf.SHF_EXECINSTR != 0; {
	case code && f.Machine == elf.EM_AARCH64:
		return []Kind{ARM64}
	case code && f.Type == elf.ET_EXEC:
		return []Kind{X86, X86Absolute}
	case code:
		return []Kind{X86}
	case s.Name == ".eh_frame_hdr":
		return []Kind{Based}
	case s.Name == ".eh_frame":
		return []Kind{Frames}
	case strings.HasPrefix(s.Name, ".debug_"):
		return []Kind{LoosePointers}
	case s.Type == elf.SHT_STRTAB:
		return nil
	case s.Type == elf.SHT_PROGBITS && s.Flags&elf.SHF_ALLOC != 0:
		return []Kind{Pointers, Relative}
	}
	return []Kind{Pointers}
}

// maxPadding is the gap across which sections are joined.
const maxPadding = 4096

func (p *Program) addMapping(m Mapping) {
	if n := len(p.Mappings); n > 0 {
		last := &p.Mappings[n-1]
		if m.Offset < last.Offset+int(last.Size) {
			return
		}
		if m.Start-last.Start == uint32(m.Offset-last.Offset) {
			last.Size = m.end() - last.Start
			return
		}
	}
	p.Mappings = append(p.Mappings, m)
}

func (p *Program) addRegion(r Region) {
	// Data is not joined, since each section's guesses are judged by themselves.
	if r.Kind == X86 || r.Kind == X86Absolute || r.Kind == ARM64 {
		for i := range p.Regions {
			if last := &p.Regions[i]; last.Kind == r.Kind && r.Start-last.end() < maxPadding {
				last.Size = r.end() - last.Start
				return
			}
		}
	}
	p.Regions = append(p.Regions, r)
}

// Move says that Size bytes at From are found at To.
type Move struct{ From, To, Size int }

// Moved returns the program as it lies in a text that has only the given pieces of its own,
// or nil if that has none of it. The moves are in order.
func (p *Program) Moved(moves []Move) *Program {
	moved := &Program{Space: p.Space, Regions: p.Regions}
	for _, m := range p.Mappings {
		for _, move := range moves {
			start, end := max(m.Offset, move.From), min(m.Offset+int(m.Size), move.From+move.Size)
			if start < end && len(moved.Mappings) < maxMappings {
				moved.Mappings = append(moved.Mappings, Mapping{start + move.To - move.From, Range{m.Start + uint32(start-m.Offset), uint32(end - start)}})
			}
		}
	}
	if len(moved.Mappings) == 0 {
		return nil
	}
	return moved
}

// AppendMove appends a move, or extends the last by it.
func AppendMove(moves []Move, m Move) []Move {
	if n := len(moves) - 1; n >= 0 && moves[n].From+moves[n].Size == m.From && moves[n].To+moves[n].Size == m.To {
		moves[n].Size += m.Size
		return moves
	}
	return append(moves, m)
}
