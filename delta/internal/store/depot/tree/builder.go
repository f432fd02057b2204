package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"path"
	"slices"
	"strings"
	"unsafe"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/snapshot"
)

// Pages and lists are cut after an item whose checksum is a multiple of cutEvery, once
// they have minItems. Then a new item moves no cut but, at most, the next few.
const (
	minItems     = 32
	cutEvery     = 96
	fullItems    = 512
	fullPageText = 256 << 10
)

// A builder holds pages back, to store them by depth, until they take heldBudget bytes. It
// holds back none of a directory with more than manyEntries.
const heldBudget, manyEntries = 16 << 20, 1 << 13

// Content is what reading a file finds out.
type Content struct {
	Ref, Xattrs object.Ref
	Sparse      int64
}

// Memo spares a builder the reading of files whose objects its sink already has.
type Memo interface {
	Recall(node snapshot.Node) (Content, bool)
	Remember(node snapshot.Node, content Content)
}

// Builder turns snapshots into objects.
type Builder struct {
	Sink object.Sink

	// buffer is for reading one file after another.
	buffer []byte
}

// draftDir is a directory whose pages are not all stored.
type draftDir struct {
	// entries follow those that are encoded in pages.
	pages   []draftPage
	entries []Entry
	// entry is the directory's own, in its parent.
	entry *Entry
}

// cut encodes the pages that no further entry could join.
func (d *draftDir) cut() {
	for count, full := pageLength(d.entries, 0); full; count, full = pageLength(d.entries, 0) {
		d.pages = append(d.pages, draftOf(Page{Entries: d.entries[:count]}))
		d.entries = slices.Delete(d.entries, 0, count)
	}
}

// draftPage has the data of a page until that is stored, and then its ref.
type draftPage struct {
	name  string
	slots uint64
	data  []byte
	ref   object.Ref
}

// scan is the work on one snapshot.
type scan struct {
	*Builder
	snap snapshot.Snapshot
	memo Memo
	// levels has the directories that are held back, by depth, and held their size.
	levels [][]draftDir
	held   int
	// linked has the entries that later names of hard-linked files copy.
	linked map[snapshot.Node]Entry
	totals snapshot.Totals
	// spare is the room for the entries of a directory that waits for no other.
	spare []Entry
}

// Directory stores a whole snapshot, and returns its root as an entry of that name.
// memo may be nil.
//
// Content is stored in the order of a walk. Pages are stored by depth, the deepest
// first, so that a client finds each level, and all the upper ones, close together.
func (b *Builder) Directory(ctx context.Context, name string, snap snapshot.Snapshot, memo Memo) (Entry, snapshot.Totals, error) {
	root, totals, err := b.Subtree(ctx, ".", snap, memo)
	root.Name = name
	return root, totals, err
}

// Subtree is [Builder.Directory] for what lies at and below a path.
func (b *Builder) Subtree(ctx context.Context, at string, snap snapshot.Snapshot, memo Memo) (Entry, snapshot.Totals, error) {
	s := &scan{Builder: b, snap: snap, memo: memo, linked: map[snapshot.Node]Entry{}}
	s.totals.Xattrs = snapshot.XattrsAbsent
	top, depth := Entry{Name: RootName}, 0
	if at != "." {
		top.Name, depth = path.Base(at), strings.Count(at, "/")+1
	}
	node, err := snapshot.Resolve(snap, at)
	if err == nil {
		err = s.visit(ctx, &top, node, path.Dir(at), depth)
	}
	if err == nil {
		err = s.flush(0)
	}
	return top, s.totals, cmp.Or(err, ctx.Err())
}

// flush stores the directories that are held back at a depth and below it.
func (s *scan) flush(depth int) error {
	for ; len(s.levels) > depth; s.levels = s.levels[:len(s.levels)-1] {
		last := &s.levels[len(s.levels)-1]
		for _, dir := range *last {
			if err := s.putPages(dir); err != nil {
				return err
			}
		}
		*last = nil
	}
	return nil
}

// visit fills in e, which has only its name, for a node in the directory at parent.
func (s *scan) visit(ctx context.Context, e *Entry, node snapshot.Node, parent string, depth int) (err error) {
	own := func() string {
		if depth == 0 {
			return "."
		}
		return path.Join(parent, e.Name)
	}
	if first, seen := s.linked[node]; seen {
		first.Name = e.Name
		*e = first
		if len(first.First) > maxPath {
			return fmt.Errorf("%q is a hard link to a path of more than %d bytes, which deltapack cannot hold", own(), maxPath)
		}
		return nil
	}
	if err := s.describe(ctx, e, node); err != nil {
		return fmt.Errorf("%q: %w", own(), err)
	}
	if e.Mode.Type() == snapshot.TypeDir {
		return s.visitDir(ctx, e, node, own(), depth)
	}
	if e.Nlink > 1 {
		link := *e
		link.First = own()
		s.linked[node] = link
	}
	return nil
}

func (s *scan) visitDir(ctx context.Context, e *Entry, node snapshot.Node, own string, depth int) error {
	const maxDirDepth = maxDepth / 4
	names, err := s.snap.ReadDir(node)
	if err == nil && depth > maxDirDepth {
		err = fmt.Errorf("it lies more than %d directories deep", maxDirDepth)
	}
	if err != nil {
		return fmt.Errorf("%q: %w", own, err)
	}
	// Most directories wait for no other, and take a quarter of the memory once encoded.
	isLarge := len(names) > manyEntries
	waits := !isLarge && slices.ContainsFunc(names, func(name snapshot.Entry) bool { return name.Type == snapshot.TypeDir })
	dir := draftDir{entry: e}
	if waits {
		dir.entries = make([]Entry, 0, len(names))
	} else {
		dir.entries, s.spare = s.spare[:0], nil
	}
	for _, name := range names {
		dir.entries = append(dir.entries, Entry{Name: name.Name})
		err := s.visit(ctx, &dir.entries[len(dir.entries)-1], name.Node, own, depth+1)
		if err == nil && isLarge {
			err = s.keepUp(&dir, depth)
		}
		if err != nil {
			return err
		}
	}
	if !waits {
		s.spare, dir.entries, dir.pages = dir.entries, nil, append(dir.pages, cutPages(dir.entries, 0)...)
	}
	for len(s.levels) <= depth {
		s.levels = append(s.levels, nil)
	}
	s.levels[depth], s.held = append(s.levels[depth], dir), s.held+len(dir.entries)*int(unsafe.Sizeof(*e))
	for _, page := range dir.pages {
		s.held += int(unsafe.Sizeof(dir)+unsafe.Sizeof(page)) + len(page.data)
	}
	if s.held > heldBudget {
		s.held, err = 0, s.flush(0)
	}
	return cmp.Or(err, ctx.Err())
}

// keepUp stores all that it can of a large directory, after each entry.
func (s *scan) keepUp(dir *draftDir, depth int) error {
	err := s.flush(depth + 1)
	if stored := len(dir.pages); len(dir.entries) == fullItems {
		for dir.cut(); err == nil && stored < len(dir.pages); stored++ {
			_, err = s.putPage(&dir.pages[stored])
		}
	}
	return err
}

func (s *scan) describe(ctx context.Context, e *Entry, node snapshot.Node) (err error) {
	if e.Attr, err = s.snap.Stat(node); err != nil {
		return err
	}
	e.Nlink = max(e.Nlink, 1)
	s.totals.Nodes++
	switch e.Mode.Type() {
	case snapshot.TypeRegular:
		s.totals.Bytes += e.Size
	case snapshot.TypeSymlink:
		if e.Target, err = s.snap.Readlink(node); err != nil {
			return err
		}
	}
	if !validName(e.Name) || e.Size > MaxFileSize || len(e.Target) > maxPath || e.Mode.Type() == snapshot.TypeSymlink && e.Target == "" {
		return errTooLarge
	}
	content, known := Content{}, false
	if s.memo != nil {
		content, known = s.memo.Recall(node)
	}
	if !known {
		if content, err = s.read(ctx, node, e.Attr); err != nil {
			return err
		}
	}
	if s.memo != nil {
		s.memo.Remember(node, content)
	}
	if !content.Xattrs.IsZero() {
		s.totals.Xattrs = snapshot.XattrsPossible
	}
	e.Ref, e.Xattrs, e.Sparse = content.Ref, content.Xattrs, content.Sparse
	return nil
}

var errTooLarge = errors.New("its name, size, link target or extended attributes exceed the limits of deltapack")

func (s *scan) read(ctx context.Context, node snapshot.Node, attr snapshot.Attr) (content Content, err error) {
	if attr.Mode.Type() == snapshot.TypeRegular && attr.Size > 0 {
		nextData := func(off int64) (int64, int64, error) { return snapshot.NextData(s.snap, node, off, attr.Size) }
		if content, err = s.putSparse(ctx, io.NewSectionReader(fileReader{s.snap, node}, 0, attr.Size), nextData); err != nil {
			return content, err
		}
	}
	content.Xattrs, err = s.putXattrs(s.snap, node)
	return content, err
}

func (b *Builder) putXattrs(snap snapshot.Snapshot, node snapshot.Node) (object.Ref, error) {
	xattrs, err := snap.Xattrs(node)
	if err != nil || len(xattrs) == 0 {
		return object.Ref{}, err
	}
	encoded := encodeXattrs(xattrs)
	if len(encoded) > object.MaxSize {
		return object.Ref{}, errTooLarge
	}
	return b.Sink.Put(object.Leaf, encoded)
}

// PutExtents returns the content of a file whose chunks the sink has already.
func (b *Builder) PutExtents(snap snapshot.Snapshot, file snapshot.Node, extents []Extent) (content Content, err error) {
	for _, e := range extents {
		if e.Ref.IsZero() {
			content.Sparse += e.Size
		}
	}
	if content.Ref, err = b.putLists(extents); err == nil {
		content.Xattrs, err = b.putXattrs(snap, file)
	}
	return content, err
}

func (b *Builder) putNode(n object.Links) (object.Ref, error) {
	return b.Sink.Put(object.Node, n.Append(nil))
}

func draftOf(p Page) draftPage {
	return draftPage{name: p.Entries[0].Name, slots: p.slots(), data: p.encode().Append(nil)}
}

func cutPages(items []Entry, height int) (pages []draftPage) {
	for len(items) > 0 {
		count, _ := pageLength(items, height)
		pages, items = append(pages, draftOf(Page{Height: height, Entries: items[:count]})), items[count:]
	}
	return pages
}

// putPage returns the item that stands for the page.
func (b *Builder) putPage(p *draftPage) (item Entry, err error) {
	if p.slots > MaxSlots {
		return item, fmt.Errorf("the tree has more than the %d entries that deltapack holds", MaxSlots)
	}
	if p.ref.IsZero() {
		p.ref, err = b.Sink.Put(object.Node, p.data)
		p.data = nil
	}
	return Entry{Name: p.name, Slots: uint32(p.slots), Ref: p.ref}, err
}

func (b *Builder) putPages(dir draftDir) (err error) {
	pages := append(dir.pages, cutPages(dir.entries, 0)...)
	for height := 1; len(pages) > 0; height++ {
		items := make([]Entry, len(pages))
		for i := range pages {
			if items[i], err = b.putPage(&pages[i]); err != nil {
				return err
			}
		}
		if len(items) == 1 {
			dir.entry.Ref, dir.entry.Slots = items[0].Ref, items[0].Slots
			break
		}
		pages = cutPages(items, height)
	}
	return nil
}

// pageLength returns how many of the items the next page takes, and whether it is full with those.
func pageLength(items []Entry, height int) (count int, full bool) {
	text := 0
	for i := range items {
		e := &items[i]
		text += len(e.Name) + len(e.Target) + len(e.First)
		if text >= fullPageText || i+1 >= minItems && endsRun(i+1, crc32.Update(uint32(height), crc32.IEEETable, []byte(e.Name))) {
			return i + 1, true
		}
	}
	return len(items), false
}

// endsRun reports whether a page or list of so many items ends with one of that checksum.
func endsRun(items int, checksum uint32) bool {
	return items >= fullItems || items >= minItems && checksum%cutEvery == 0
}
