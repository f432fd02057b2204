// Package tree gives deltapack's objects their meaning as a file tree: it builds them
// from a snapshot, and reads them as one.
//
// A directory is a tree of pages, and a large file a tree of chunk lists. Both are cut
// where their content says, so that a change replaces few objects.
package tree

import (
	"encoding/binary"
	"math"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

// The limits of a tree.
const (
	// MaxSlots bounds the entries and pages together, so that each has a 31-bit number.
	MaxSlots    = 1<<31 - 1
	MaxFileSize = 1 << 50
	maxName     = 256
	maxPath     = 4095
	maxItems    = 1<<positionBits - 1
	// maxHeight bounds the levels of one directory's pages, or of one file's lists.
	maxHeight = 16
	// maxDepth bounds the pages on the way to an entry.
	maxDepth = 4096

	positionBits = 11
)

// Entry is one item of a page. In an inner page it stands for a lower page, and has only
// Name, which is the first name there, Ref and Slots.
type Entry struct {
	Name string
	snapshot.Attr
	// Ref is a directory's top page or a file's content. It is zero if that is empty.
	Ref object.Ref
	// Xattrs is a leaf. Git has no attributes, and keeps one of its own objects here.
	Xattrs object.Ref
	// Slots counts the pages and their items at and below Ref, for a directory.
	Slots uint32
	// Target is a symbolic link's.
	Target string
	// First is set on all names of a hard-linked file but one, and is the path of that one.
	First string
}

// Page is a part of a directory.
type Page struct {
	// Height is zero if the items are the directory's entries.
	Height  int
	Entries []Entry
}

// The bits of an entry's flags, which say what it has.
const (
	hasRef = 1 << iota
	hasXattrs
	hasLinks
	hasFirst
	allFlags = 1<<iota - 1
)

// directorySize is what stat reports of every directory.
const directorySize = 4096

// slots counts the page itself, its items and all that is below them.
func (p Page) slots() uint64 {
	slots := uint64(1 + len(p.Entries))
	for i := range p.Entries {
		slots += uint64(p.Entries[i].Slots)
	}
	return slots
}

func (p Page) encode() object.Links {
	const usualItemSize = 48
	n := object.Links{Refs: make([]object.Ref, 0, len(p.Entries)), Body: make([]byte, 0, usualItemSize*len(p.Entries))}
	n.Body = object.AppendNumbers(n.Body, uint64(p.Height), uint64(len(p.Entries)))
	var mtime int64
	for i := range p.Entries {
		e := &p.Entries[i]
		n.Body = object.AppendBytes(n.Body, e.Name)
		if p.Height > 0 {
			n.Body = object.AppendNumbers(n.Body, uint64(e.Slots))
		} else {
			n.Body, mtime = e.append(n.Body, mtime), e.Mtime
		}
		n.Refs = e.AppendRefs(n.Refs)
	}
	return n
}

// AppendRefs appends the references that the entry has.
func (e *Entry) AppendRefs(refs []object.Ref) []object.Ref {
	for _, ref := range []object.Ref{e.Ref, e.Xattrs} {
		if !ref.IsZero() {
			refs = append(refs, ref)
		}
	}
	return refs
}

func (e *Entry) flags() (flags uint64) {
	for bit, set := range []bool{!e.Ref.IsZero(), !e.Xattrs.IsZero(), e.Nlink != usualLinks(e.Mode), e.First != ""} {
		if set {
			flags |= 1 << bit
		}
	}
	return flags
}

func usualLinks(mode snapshot.Mode) uint32 {
	if mode.Type() == snapshot.TypeDir {
		return 2
	}
	return 1
}

func (e *Entry) append(b []byte, previousMtime int64) []byte {
	flags := e.flags()
	b = object.AppendNumbers(b, flags, uint64(e.Mode), uint64(e.UID), uint64(e.GID))
	b = binary.AppendVarint(b, e.Mtime-previousMtime)
	if flags&hasLinks != 0 {
		b = object.AppendNumbers(b, uint64(e.Nlink))
	}
	if flags&hasFirst != 0 {
		b = object.AppendBytes(b, e.First)
	}
	switch kind := e.Mode.Type(); {
	case kind == snapshot.TypeDir && flags&hasRef != 0:
		b = object.AppendNumbers(b, uint64(e.Slots))
	case kind == snapshot.TypeRegular && e.Ref.IsNode():
		b = object.AppendNumbers(b, uint64(e.Size), uint64(e.Sparse))
	case kind == snapshot.TypeSymlink:
		b = object.AppendBytes(b, e.Target)
	case kind == snapshot.TypeBlock || kind == snapshot.TypeChar:
		b = object.AppendNumbers(b, uint64(e.Rdev))
	}
	return b
}

// ReadPage fetches and decodes a page.
func ReadPage(src object.Source, ref object.Ref) (Page, error) {
	packed, err := readPacked(src, ref)
	if err != nil {
		return Page{}, err
	}
	p := Page{packed.height, make([]Entry, len(packed.items))}
	for i := range p.Entries {
		p.Entries[i] = packed.entry(i)
	}
	return p, nil
}

// nodeDecoder reads a node's body, and hands out its references in order. The strings
// that it gives point into the body.
type nodeDecoder struct {
	object.Decoder
	refs []object.Ref
}

func newNodeDecoder(n object.Links) *nodeDecoder {
	return &nodeDecoder{object.NewDecoder(n.Body), n.Refs}
}

func (d *nodeDecoder) nextRef() (ref object.Ref) {
	if d.Require(len(d.refs) > 0); len(d.refs) > 0 {
		ref, d.refs = d.refs[0], d.refs[1:]
	}
	return ref
}

func (d *nodeDecoder) end(structure string) error {
	d.Require(len(d.refs) == 0)
	return d.End(structure)
}

func (d *nodeDecoder) uint32() uint32 { return uint32(d.Number(math.MaxUint32)) }

func validName(name string) bool {
	return name != "" && len(name) <= maxName && name != "." && name != ".." && strings.IndexByte(name, '/') < 0 && strings.IndexByte(name, 0) < 0
}

// item reads what follows an item's name.
func (d *nodeDecoder) item(e *Entry, height int, previousMtime int64) {
	if height > 0 {
		e.Slots, e.Ref = uint32(d.Number(MaxSlots)), d.nextRef()
		d.Require(e.Ref.IsNode() && e.Slots > 0)
		return
	}
	flags := d.Number(allFlags)
	e.Mode, e.UID, e.GID = snapshot.Mode(d.Number(math.MaxUint16)), d.uint32(), d.uint32()
	e.Mtime, e.Nlink = previousMtime+d.Signed(), usualLinks(e.Mode)
	if flags&hasLinks != 0 {
		e.Nlink = d.uint32()
	}
	if flags&hasFirst != 0 {
		e.First = sharedString(d.Bytes(maxPath))
	}
	if flags&hasRef != 0 {
		e.Ref = d.nextRef()
	}
	if flags&hasXattrs != 0 {
		e.Xattrs = d.nextRef()
	}
	d.Require(e.Nlink > 0)
	d.typedFields(e)
}

func (d *nodeDecoder) typedFields(e *Entry) {
	switch e.Mode.Type() {
	case snapshot.TypeDir:
		if e.Size = directorySize; !e.Ref.IsZero() {
			e.Slots = uint32(d.Number(MaxSlots))
			d.Require(e.Ref.IsNode() && e.Slots > 0)
		}
		d.Require(e.First == "")
		return
	case snapshot.TypeRegular:
		if e.Size = int64(e.Ref.Size); e.Ref.IsNode() {
			e.Size = d.Int(MaxFileSize)
			e.Sparse = d.Int(e.Size)
		}
		return
	case snapshot.TypeSymlink:
		e.Target = sharedString(d.Bytes(maxPath))
		e.Size = int64(len(e.Target))
		d.Require(e.Target != "" && !strings.Contains(e.Target, "\x00"))
	case snapshot.TypeBlock, snapshot.TypeChar:
		e.Rdev = d.uint32()
	case snapshot.TypeFIFO, snapshot.TypeSocket:
	default:
		d.Require(false)
	}
	d.Require(e.Ref.IsZero())
}

// maxXattrs bounds the attributes of one file.
const maxXattrs = 1 << 16

func encodeXattrs(xattrs []snapshot.Xattr) []byte {
	b := object.AppendNumbers(nil, uint64(len(xattrs)))
	for _, x := range xattrs {
		b = object.AppendBytes(object.AppendBytes(b, x.Name), x.Value)
	}
	return b
}

func decodeXattrs(data []byte) ([]snapshot.Xattr, error) {
	const maxXattrName, maxXattrValue = 255, 1 << 16
	d := object.NewDecoder(data)
	xattrs := make([]snapshot.Xattr, d.Count(maxXattrs))
	for i := range xattrs {
		xattrs[i] = snapshot.Xattr{Name: string(d.Bytes(maxXattrName)), Value: append([]byte{}, d.Bytes(maxXattrValue)...)}
		d.Require(xattrs[i].Name != "" && !strings.Contains(xattrs[i].Name, "\x00"))
	}
	return xattrs, d.End("list of extended attributes")
}
