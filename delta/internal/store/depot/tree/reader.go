package tree

import (
	"errors"
	"io/fs"
	"sort"
	"strings"
	"sync/atomic"
	"unsafe"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/lru"
	"github.com/deltafs/deltafs/snapshot"
)

// These bound the memory that one reader keeps. Hard links lead to their first names in any
// order, so those pages must all stay, or each link would cost the decoding of one.
const pageBudget, listBudget, linkedBudget = 6 << 20, 4 << 20, 512 << 20

// RootName is the first name in a version's top page: the directory that is mounted.
// A reader ignores the later ones that it does not know.
const RootName = "root"

// noXattrsName is an empty file in the top page of a version that has no extended attributes.
const noXattrsName = "without-xattrs"

// rootNode is the first entry of the first page.
const rootNode snapshot.Node = 0

// Root identifies a version.
type Root struct {
	// Top is a page with one entry for each part of the version.
	Top    object.Ref
	Totals snapshot.Totals
}

// Reader is the snapshot of a version. It reads objects as it needs them.
//
// Pages are numbered in the order of a walk from the top, each taking one slot for
// itself and one for each item. A node is its page's number and its position there.
type Reader struct {
	// ReadPlain, if set, fills p from within a chunk, where that is quicker than to view all of it.
	ReadPlain func(chunk object.Ref, p []byte, off int64) (done bool)

	src   object.Source
	root  Root
	pages *lru.Cache[uint32, *placedPage]
	// linked has the pages that hard links have led to.
	linked *lru.Cache[uint32, *placedPage]
	lists  *lru.Cache[object.Hash, []Extent]
	asList listReader
	// recent is the page last asked for by number, since a listing is followed by a stat of each entry.
	recent atomic.Pointer[placedPage]
	// noXattrs is set once the top page has shown that.
	noXattrs atomic.Bool
}

var (
	_ snapshot.Snapshot      = (*Reader)(nil)
	_ snapshot.Fingerprinter = (*Reader)(nil)
)

// placedPage is a page at its place in one tree.
type placedPage struct {
	packedPage
	number uint32
	depth  int
}

// Open returns the tree of a version. It reads nothing yet.
func Open(src object.Source, root Root) *Reader {
	size := func(p *placedPage) int { return int(unsafe.Sizeof(*p)) + p.memory() }
	r := &Reader{
		src: src, root: root,
		pages: lru.New[uint32](pageBudget, size), linked: lru.New[uint32](linkedBudget, size),
		lists: lru.New[object.Hash](listBudget, func(l []Extent) int { return len(l) * int(unsafe.Sizeof(l[0])) }),
	}
	r.asList = func(ref object.Ref) ([]Extent, error) {
		return r.lists.Get(ref.Hash, func() ([]Extent, error) { return readList(src, ref) })
	}
	return r
}

// OpenEntry returns the tree below a root directory that has no top page yet.
func OpenEntry(src object.Source, root Entry) *Reader {
	top := Page{Entries: []Entry{root}}.encode().Append(nil)
	// The address only has to be a node's.
	ref := object.Ref{Hash: object.Sum(top), Address: object.AddressOf(object.Node, 0), Size: int32(len(top))}
	return Open(object.SourceFunc(func(wanted object.Ref, use func([]byte)) error {
		if wanted != ref {
			return src.View(wanted, use)
		}
		use(top)
		return nil
	}), Root{Top: ref})
}

// Trim drops the decoded pages and lists.
func (r *Reader) Trim() {
	r.recent.Store(nil)
	r.pages.Clear()
	r.linked.Clear()
	r.lists.Clear()
}

func (p *placedPage) nodeAt(position int) snapshot.Node {
	return snapshot.Node(p.number)<<positionBits | snapshot.Node(position)
}

// below returns the number of the page that an item leads to, if any.
func (p *placedPage) below(position int) uint32 {
	return p.number + 1 + uint32(len(p.items)) + p.items[position].slotsBefore
}

func (r *Reader) top() (*placedPage, error) {
	return r.pages.Get(0, func() (*placedPage, error) {
		top, err := r.place(r.root.Top, 0, 0)
		if err == nil && (top.height > 0 || top.name(0) != RootName || top.kind(0) != snapshot.TypeDir) {
			return nil, object.Invalid("the version has no root directory")
		}
		if err == nil {
			_, marked := top.find(noXattrsName)
			r.noXattrs.Store(marked)
		}
		return top, err
	})
}

func (r *Reader) place(ref object.Ref, number uint32, depth int) (*placedPage, error) {
	page, err := readPacked(r.src, ref)
	if err != nil {
		return nil, err
	}
	if uint64(number)+page.slots > MaxSlots || depth > maxDepth {
		return nil, object.Invalid("the tree has more than %d entries, or is too deep", MaxSlots)
	}
	return &placedPage{page, number, depth}, nil
}

// child returns the page that an item leads to.
func (r *Reader) child(p *placedPage, position int) (*placedPage, error) {
	return r.pages.Get(p.below(position), func() (*placedPage, error) {
		if child, kept := r.linked.Peek(p.below(position)); kept {
			return child, nil
		}
		item := p.entry(position)
		child, err := r.place(item.Ref, p.below(position), p.depth+1)
		if err == nil && (child.slots != uint64(item.Slots) || p.height > 0 && !p.holds(position, child)) {
			return nil, object.Invalid("the directory page %s is not what its parent says", item.Ref.Hash)
		}
		return child, err
	})
}

// holds reports whether child can be what an item of an inner page stands for.
func (p *placedPage) holds(position int, child *placedPage) bool {
	last := child.name(len(child.items) - 1)
	return child.height == p.height-1 && child.name(0) == p.name(position) &&
		(position == len(p.items)-1 || last < p.name(position+1))
}

// page returns a page by its number, descending from the top if it is not cached.
func (r *Reader) page(number uint32) (*placedPage, error) {
	if p := r.recent.Load(); p != nil && p.number == number {
		return p, nil
	}
	if p, cached := r.pages.Peek(number); cached {
		r.recent.Store(p)
		return p, nil
	}
	p, err := r.top()
	for err == nil && p.number != number {
		position := sort.Search(len(p.items), func(i int) bool { return p.below(i) > number }) - 1
		if position < 0 || p.entry(position).Slots == 0 {
			return nil, fs.ErrInvalid
		}
		p, err = r.child(p, position)
	}
	return p, err
}

func (r *Reader) locate(node snapshot.Node) (p *placedPage, position int, err error) {
	if p, err = r.page(uint32(node >> positionBits)); err != nil {
		return nil, 0, err
	}
	if position = int(node & maxItems); position >= len(p.items) || p.height > 0 {
		return nil, 0, fs.ErrInvalid
	}
	return p, position, nil
}

// Entry returns a node's entry.
func (r *Reader) Entry(node snapshot.Node) (Entry, error) {
	p, position, err := r.locate(node)
	if err != nil {
		return Entry{}, err
	}
	return p.entry(position), nil
}

func (r *Reader) entryOfType(node snapshot.Node, kind snapshot.Mode) (Entry, error) {
	e, err := r.Entry(node)
	if err == nil && e.Mode.Type() != kind {
		return Entry{}, fs.ErrInvalid
	}
	return e, err
}

// openDir returns a directory's highest page, or nil if it is empty.
func (r *Reader) openDir(dir snapshot.Node) (*placedPage, error) {
	p, position, err := r.locate(dir)
	switch {
	case err != nil:
		return nil, err
	case p.kind(position) != snapshot.TypeDir:
		return nil, fs.ErrInvalid
	case p.entry(position).Ref.IsZero():
		return nil, nil
	}
	return r.child(p, position)
}

func (r *Reader) search(dir snapshot.Node, name string) (*placedPage, int, error) {
	p, err := r.openDir(dir)
	for err == nil && p != nil {
		position, exact := p.find(name)
		if p.height == 0 && exact {
			return p, position, nil
		}
		if p.height == 0 || position < 0 {
			break
		}
		p, err = r.child(p, position)
	}
	if err == nil {
		err = fs.ErrNotExist
	}
	return nil, 0, err
}

// owner returns the place of the entry that owns the node of a name: for a hard link,
// that of the file's first name.
func (r *Reader) owner(p *placedPage, position int) (_ *placedPage, _ int, err error) {
	if !p.items[position].hasFirst {
		return p, position, nil
	}
	link, node := p.entry(position), rootNode
	broken := object.Invalid("the hard link %q does not match its first name %q", link.Name, link.First)
	for name := range strings.SplitSeq(link.First, "/") {
		if p, position, err = r.search(node, name); errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrInvalid) {
			return nil, 0, broken
		} else if err != nil {
			return nil, 0, err
		}
		node = p.nodeAt(position)
	}
	if link.Name, link.First = p.name(position), ""; link != p.entry(position) {
		return nil, 0, broken
	}
	p, err = r.linked.Get(p.number, func() (*placedPage, error) { return p, nil })
	return p, position, err
}

// Root implements [snapshot.Snapshot].
func (r *Reader) Root() snapshot.Node { return rootNode }

// Totals implements [snapshot.Snapshot].
func (r *Reader) Totals() snapshot.Totals {
	totals := r.root.Totals
	if r.noXattrs.Load() {
		totals.Xattrs = max(totals.Xattrs, snapshot.XattrsAbsent)
	}
	return totals
}

// Stat implements [snapshot.Snapshot].
func (r *Reader) Stat(node snapshot.Node) (snapshot.Attr, error) {
	e, err := r.Entry(node)
	return e.Attr, err
}

// Lookup implements [snapshot.Snapshot].
func (r *Reader) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	p, position, err := r.search(dir, name)
	if err == nil {
		p, position, err = r.owner(p, position)
	}
	if err != nil {
		return 0, err
	}
	return p.nodeAt(position), nil
}

// ReadDir implements [snapshot.Snapshot].
func (r *Reader) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	p, err := r.openDir(dir)
	if err != nil || p == nil {
		return nil, err
	}
	return r.list(make([]snapshot.Entry, 0, len(p.items)), p)
}

func (r *Reader) list(entries []snapshot.Entry, p *placedPage) (_ []snapshot.Entry, err error) {
	if len(entries) > 0 && p.name(0) <= entries[len(entries)-1].Name {
		return nil, object.Invalid("a directory has the name %q out of order", p.name(0))
	}
	for i := range p.items {
		var holder *placedPage
		var position int
		if p.height > 0 {
			if holder, err = r.child(p, i); err == nil {
				entries, err = r.list(entries, holder)
			}
		} else if holder, position, err = r.owner(p, i); err == nil {
			entries = append(entries, snapshot.Entry{
				Name: p.name(i), Node: holder.nodeAt(position), Type: p.kind(i), Number: holder.number + 1 + uint32(position),
			})
		}
		if err != nil {
			return nil, err
		}
	}
	return entries, nil
}

// Span returns the run of nodes that lie below a directory, without reading it. Only a
// hard link may have its node elsewhere. The run is empty if it is not known.
func (r *Reader) Span(dir snapshot.Node) (first, end snapshot.Node) {
	p, position, err := r.locate(dir)
	if err != nil {
		return 0, 0
	}
	first = snapshot.Node(p.below(position)) << positionBits
	return first, first + snapshot.Node(p.entry(position).Slots)<<positionBits
}

// Readlink implements [snapshot.Snapshot].
func (r *Reader) Readlink(link snapshot.Node) (string, error) {
	e, err := r.entryOfType(link, snapshot.TypeSymlink)
	if err != nil {
		return "", err
	}
	return e.Target, nil
}

// Xattrs implements [snapshot.Snapshot].
func (r *Reader) Xattrs(node snapshot.Node) (xattrs []snapshot.Xattr, err error) {
	e, err := r.Entry(node)
	if err != nil || e.Xattrs.IsZero() {
		return nil, err
	}
	if e.Xattrs.IsNode() {
		return nil, object.Invalid("object %s is a node where attributes belong", e.Xattrs.Hash)
	}
	var invalid error
	err = r.src.View(e.Xattrs, func(data []byte) { xattrs, invalid = decodeXattrs(data) })
	return xattrs, errors.Join(err, invalid)
}
