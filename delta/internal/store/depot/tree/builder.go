package tree

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"path"
	"slices"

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

	cutter cutter
}

// draftDir is a directory whose entries are known, and whose pages are yet to be made.
type draftDir struct {
	entries []Entry
	// pages takes the place of entries once they are encoded.
	pages []draftPage
	// entry is the directory's own, in its parent.
	entry *Entry
}

// draftPage is a page that is yet to be stored, and the item that is to stand for it.
type draftPage struct {
	name  string
	slots uint64
	data  []byte
}

// scan is the work on one snapshot.
type scan struct {
	*Builder
	snap snapshot.Snapshot
	memo Memo
	// levels has the directories by depth.
	levels [][]draftDir
	// linked has the entries that later names of hard-linked files copy.
	linked map[snapshot.Node]Entry
	totals snapshot.Totals
	// spare is the room for the entries of a directory that holds no other.
	spare []Entry
}

// Directory stores a whole snapshot, and returns its root as an entry of that name.
// memo may be nil.
//
// Content is stored in the order of a walk. Pages are stored by depth, the deepest
// first, so that a client finds each level, and all the upper ones, close together.
func (b *Builder) Directory(ctx context.Context, name string, snap snapshot.Snapshot, memo Memo) (Entry, snapshot.Totals, error) {
	s := &scan{Builder: b, snap: snap, memo: memo, linked: map[snapshot.Node]Entry{}}
	s.totals.Xattrs = snapshot.XattrsAbsent
	root := Entry{Name: name}
	if err := s.visit(ctx, &root, snap.Root(), "", 0); err != nil {
		return root, s.totals, err
	}
	for _, level := range slices.Backward(s.levels) {
		for _, dir := range level {
			if err := b.putPages(dir); err != nil {
				return root, s.totals, err
			}
		}
	}
	return root, s.totals, ctx.Err()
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
	if depth == len(s.levels) {
		s.levels = append(s.levels, nil)
	}
	// Most directories wait for no other, and take a quarter of the memory once encoded.
	dir, waits := draftDir{entry: e}, slices.ContainsFunc(names, func(name snapshot.Entry) bool { return name.Type == snapshot.TypeDir })
	if waits {
		dir.entries = make([]Entry, len(names))
	} else {
		dir.entries, s.spare = slices.Grow(s.spare[:0], len(names))[:len(names)], nil
	}
	for i, name := range names {
		dir.entries[i] = Entry{Name: name.Name}
		if err := s.visit(ctx, &dir.entries[i], name.Node, own, depth+1); err != nil {
			return err
		}
	}
	if !waits {
		s.spare, dir.entries, dir.pages = dir.entries, nil, cutPages(dir.entries, 0)
	}
	s.levels[depth] = append(s.levels[depth], dir)
	return ctx.Err()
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
	xattrs, err := s.snap.Xattrs(node)
	if err != nil || len(xattrs) == 0 {
		return content, err
	}
	encoded := encodeXattrs(xattrs)
	if len(encoded) > object.MaxSize {
		return content, errTooLarge
	}
	content.Xattrs, err = s.Sink.Put(object.Leaf, encoded)
	return content, err
}

func (b *Builder) putNode(n object.Links) (object.Ref, error) {
	return b.Sink.Put(object.Node, n.Append(nil))
}

func draftOf(p Page) draftPage {
	return draftPage{p.Entries[0].Name, p.slots(), p.encode().Append(nil)}
}

func cutPages(items []Entry, height int) (pages []draftPage) {
	for len(items) > 0 {
		count := pageLength(items, height)
		pages, items = append(pages, draftOf(Page{Height: height, Entries: items[:count]})), items[count:]
	}
	return pages
}

// putPage returns the item that stands for the page.
func (b *Builder) putPage(p draftPage) (item Entry, err error) {
	if p.slots > MaxSlots {
		return item, fmt.Errorf("the tree has more than the %d entries that deltapack holds", MaxSlots)
	}
	item.Name, item.Slots = p.name, uint32(p.slots)
	item.Ref, err = b.Sink.Put(object.Node, p.data)
	return item, err
}

func (b *Builder) putPages(dir draftDir) (err error) {
	pages := append(dir.pages, cutPages(dir.entries, 0)...)
	for height := 1; len(pages) > 0; height++ {
		items := make([]Entry, len(pages))
		for i, page := range pages {
			if items[i], err = b.putPage(page); err != nil {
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

// pageLength returns how many of the items the next page takes.
func pageLength(items []Entry, height int) int {
	text := 0
	for i := range items {
		e := &items[i]
		text += len(e.Name) + len(e.Target) + len(e.First)
		if text >= fullPageText || i+1 >= minItems && endsRun(i+1, crc32.Update(uint32(height), crc32.IEEETable, []byte(e.Name))) {
			return i + 1
		}
	}
	return len(items)
}

// endsRun reports whether a page or list of so many items ends with one of that checksum.
func endsRun(items int, checksum uint32) bool {
	return items >= fullItems || items >= minItems && checksum%cutEvery == 0
}
