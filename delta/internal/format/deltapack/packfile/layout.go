package packfile

import (
	"bytes"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// The limits of layouts and packs.
const (
	MaxLayoutSize = 16 << 20
	maxPacks      = 400_000
	maxPackSize   = 64 << 20
	maxFrames     = 1 << 16
	maxTableSize  = 1 << 20
	maxOrdinal    = object.MaxAddress >> 1
)

// Layout says which pack holds each address. It has a shelf for each kind of object.
type Layout [object.Kinds]Shelf

// Shelf is the packs of one kind of object.
type Shelf struct {
	// Issued is the highest ordinal that was ever given out.
	Issued uint64
	// Packs are in order of ordinal.
	Packs []Pack
}

// Pack describes one pack. It holds what is left of the objects from First up to the next pack's.
type Pack struct {
	// Table is the start of the file, whose hash names the pack.
	Table File
	First uint64
	// Size is that of the file, and Plain that of its objects together.
	Size, Plain int64
}

// Name returns the pack's name on a mirror.
func (p Pack) Name(repository string) string { return p.Table.ID.Name(repository, PackFile) }

// Find returns the pack that holds an address, if any does.
func (l *Layout) Find(address object.Address) (Pack, bool) {
	shelf := &l[address.Kind()]
	if i := shelf.Index(address.Ordinal()); i >= 0 {
		return shelf.Packs[i], true
	}
	return Pack{}, false
}

// Index returns the position of the pack that holds an ordinal, or -1.
func (s *Shelf) Index(ordinal uint64) int {
	if ordinal > s.Issued {
		return -1
	}
	return sort.Search(len(s.Packs), func(i int) bool { return s.Packs[i].First > ordinal }) - 1
}

// Encode returns the layout's file.
func (l *Layout) Encode() []byte {
	b := []byte(LayoutFile.Magic())
	for _, shelf := range l {
		b = object.AppendNumbers(b, shelf.Issued, uint64(len(shelf.Packs)))
		var previous uint64
		for _, p := range shelf.Packs {
			b = object.AppendNumbers(p.Table.Append(b), p.First-previous, uint64(p.Size), uint64(p.Plain))
			previous = p.First
		}
	}
	return b
}

// DecodeLayout reads a layout's file.
func DecodeLayout(data []byte) (*Layout, error) {
	d, err := LayoutFile.Open(data)
	if err != nil {
		return nil, err
	}
	var l Layout
	for kind := range l {
		shelf := &l[kind]
		shelf.Issued = d.Number(maxOrdinal)
		shelf.Packs = make([]Pack, d.Count(maxPacks))
		var previous uint64
		for i := range shelf.Packs {
			p := Pack{DecodeFile(&d, maxTableSize), previous + d.Number(maxOrdinal), d.Int(maxPackSize), d.Int(maxFrames * object.MaxFrameSize)}
			d.Require(p.First > previous && p.First <= shelf.Issued && p.Table.Size > 0 && p.Size > p.Table.Size)
			shelf.Packs[i], previous = p, p.First
		}
	}
	return &l, d.End("layout")
}

// Table lists the frames of a pack.
type Table []Slot

// Slot is the place of one frame. It holds what is left of the objects from First up to
// the next frame's, in order.
type Slot struct {
	First        uint64
	Offset, Size int64
}

// Index returns the position of the frame that holds an ordinal of the pack.
func (t Table) Index(ordinal uint64) int {
	return max(sort.Search(len(t), func(i int) bool { return t[i].First > ordinal })-1, 0)
}

// encode ends the table with the hash of the frames, so that its own hash stands for the whole pack.
func (t Table) encode(frames []byte) []byte {
	b := object.AppendNumbers([]byte(PackFile.Magic()), uint64(len(t)))
	var previous uint64
	for _, slot := range t {
		b, previous = object.AppendNumbers(b, slot.First-previous, uint64(slot.Size)), slot.First
	}
	sum := object.Sum(frames)
	return append(b, sum[:]...)
}

// DecodeTable checks and reads the first Table.Size bytes of the pack.
func (p Pack) DecodeTable(data []byte) (Table, error) {
	if err := p.Table.ID.Check(data); err != nil {
		return nil, err
	}
	d, err := PackFile.Open(data)
	if err != nil {
		return nil, err
	}
	t := make(Table, d.Count(maxFrames))
	previous := Slot{Size: p.Table.Size}
	for i := range t {
		t[i] = Slot{previous.First + d.Number(maxOrdinal), previous.Offset + previous.Size, d.Int(object.MaxFrameSize)}
		d.Require(t[i].First > previous.First && t[i].Size > 0)
		previous = t[i]
	}
	d.Take(len(object.Hash{}))
	d.Require(len(t) > 0 && t[0].First == p.First && previous.Offset+previous.Size == p.Size)
	return t, d.End("pack's table")
}

// Check returns an error unless data is the whole pack.
func (p Pack) Check(data []byte) error {
	if int64(len(data)) != p.Size {
		return object.Invalid("it has %d bytes, not %d", len(data), p.Size)
	}
	table, frames := data[:p.Table.Size], object.Sum(data[p.Table.Size:])
	_, err := p.DecodeTable(table)
	if err == nil && !bytes.HasSuffix(table, frames[:]) {
		return object.Invalid("its frames do not match its table")
	}
	return err
}
