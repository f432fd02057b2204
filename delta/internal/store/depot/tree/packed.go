package tree

import (
	"fmt"
	"sort"
	"unsafe"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

// packedPage is a checked page that stays encoded. It takes half the memory of a [Page],
// and has nothing for the garbage collector to scan.
type packedPage struct {
	// node is never changed, since names point into its body.
	node   object.Links
	height int
	items  []packedItem
	// slots counts the page itself, its items and all that is below them.
	slots uint64
}

// packedItem has what a listing needs of an item, and what it takes to decode the rest.
type packedItem struct {
	previousMtime int64
	// nameEnd is a position in the body, where the other fields follow.
	nameEnd uint32
	// slotsBefore sums those of the earlier items.
	slotsBefore          uint32
	nameLength, firstRef uint16
	kind                 uint16
	hasFirst             bool
}

func readPacked(src object.Source, ref object.Ref) (p packedPage, err error) {
	if p.node, err = object.ReadNode(src, ref); err != nil {
		return p, err
	}
	if err := p.index(); err != nil {
		return p, fmt.Errorf("object %s: %w", ref.Hash, err)
	}
	return p, nil
}

// index checks the node, and fills in the other fields.
func (p *packedPage) index() error {
	d := newNodeDecoder(p.node)
	p.height = int(d.Number(maxHeight))
	p.items = make([]packedItem, d.Count(maxItems))
	d.Require(len(p.items) > 0)
	previous, mtime := "", int64(0)
	for i := range p.items {
		name := sharedString(d.Bytes(maxName))
		if !validName(name) || name <= previous {
			return object.Invalid("a directory has the name %q, which is not allowed or is out of order", name)
		}
		item := packedItem{
			previousMtime: mtime, nameEnd: uint32(len(p.node.Body) - d.Len()), nameLength: uint16(len(name)),
			slotsBefore: uint32(p.slots), firstRef: uint16(len(p.node.Refs) - len(d.refs)),
		}
		var e Entry
		d.item(&e, p.height, mtime)
		item.kind, item.hasFirst = uint16(e.Mode.Type()), e.First != ""
		p.items[i], p.slots, previous, mtime = item, p.slots+uint64(e.Slots), name, e.Mtime
	}
	p.slots += uint64(1 + len(p.items))
	return d.end("directory")
}

// sharedString returns bytes that never change as a string, without a copy.
func sharedString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

func (p *packedPage) memory() int {
	return cap(p.node.Body) + len(p.node.Refs)*int(unsafe.Sizeof(object.Ref{})) + len(p.items)*int(unsafe.Sizeof(packedItem{}))
}

func (p *packedPage) name(position int) string {
	item := &p.items[position]
	return sharedString(p.node.Body[item.nameEnd-uint32(item.nameLength) : item.nameEnd])
}

func (p *packedPage) kind(position int) snapshot.Mode { return snapshot.Mode(p.items[position].kind) }

func (p *packedPage) entry(position int) (e Entry) {
	item := &p.items[position]
	d := newNodeDecoder(object.Links{Body: p.node.Body[item.nameEnd:], Refs: p.node.Refs[item.firstRef:]})
	e.Name = p.name(position)
	d.item(&e, p.height, item.previousMtime)
	return e
}

// find returns the last item whose name is not after the given one, or -1.
func (p *packedPage) find(name string) (position int, exact bool) {
	position = sort.Search(len(p.items), func(i int) bool { return p.name(i) > name }) - 1
	return position, position >= 0 && p.name(position) == name
}
