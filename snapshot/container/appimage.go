package container

import (
	"debug/elf"
	"encoding/binary"
	"fmt"
	"io"
)

// behindProgram finds the filesystem of a type 2 AppImage, which follows an ELF program.
// Some tools clear the AppImage mark, so it is not demanded.
func (f *file) behindProgram() (Location, error) {
	end := f.programEnd()
	switch kind := f.kindAt(end); kind {
	case SquashFS:
		return f.squashFSFrom(end), nil
	case unknown, program:
		return Location{}, fmt.Errorf("it is a program with no filesystem behind it, and %w: if it holds one, say where with --offset", ErrUnsupported)
	default:
		return Location{}, kind.refusal("behind its program it")
	}
}

// programEnd returns where the section headers end, or the last section if that is
// later. It returns 0 for a damaged program.
func (f *file) programEnd() int64 {
	var order binary.ByteOrder = binary.LittleEndian
	if f.has(elf.EI_DATA, string(rune(elf.ELFDATA2MSB))) {
		order = binary.BigEndian
	}
	// Only headers are read: package elf would load whole sections of an untrusted file.
	from := func(off uint64) io.Reader { return io.NewSectionReader(f, int64(min(off, uint64(f.size))), f.size) }
	var tableEnd, sectionEnd uint64
	if f.has(elf.EI_CLASS, string(rune(elf.ELFCLASS32))) {
		var header elf.Header32
		var last elf.Section32
		_ = binary.Read(from(0), order, &header)
		tableEnd = uint64(header.Shoff) + uint64(header.Shentsize)*uint64(header.Shnum)
		_ = binary.Read(from(tableEnd-uint64(header.Shentsize)), order, &last)
		sectionEnd = uint64(last.Off) + uint64(last.Size)
	} else {
		var header elf.Header64
		var last elf.Section64
		_ = binary.Read(from(0), order, &header)
		tableEnd = header.Shoff + uint64(header.Shentsize)*uint64(header.Shnum)
		_ = binary.Read(from(tableEnd-uint64(header.Shentsize)), order, &last)
		sectionEnd = last.Off + last.Size
	}
	if end := max(tableEnd, sectionEnd); end < uint64(f.size) {
		return int64(end)
	}
	return 0
}
