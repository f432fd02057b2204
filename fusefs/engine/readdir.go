package engine

import (
	"errors"
	"os"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

// minDirentPlus is the least that an entry takes in a READDIRPLUS reply.
const minDirentPlus = 160

func (h *handler) readDir(r *request) error {
	in := view[fuse.ReadIn](r.in)
	size := int(min(in.Size, maxRead))
	w := direntWriter{out: r.reserve(size)[:0:size], plus: opcode(r.Opcode) == opReadDirPlus}
	dir, end, err := h.list(r, in.Offset, &w)
	if r.reserve(len(w.out)); err != nil || len(w.out) > 0 {
		return err
	}
	if end != endCached {
		// The kernel may have been filling its cache from this reader's replies, and would
		// now take that copy for complete.
		h.lanes[listingLane].sendAndAnswer(r, invalidation{kind: dropListing, id: r.NodeId}.appendTo(newBatch(nil)), 1)
	}
	if end != endOther {
		h.endListing(r, dir)
	}
	return nil
}

// ending says what kind of listing a reader has reached the end of.
type ending int

const (
	endCached ending = iota
	// endUncached is for the directory's own listing, while a kept version has another.
	endUncached
	// endOther is for a listing that was replaced, or is a kept version's.
	endOther
)

// While versions differ over a listing, each pass over it has offsets of its own, so the
// kernel never joins two passes in its cache.
const (
	// keptPass marks a pass over the listing of the caller's kept version.
	keptPass   = 1 << 40
	passNumber = keptPass << 1
	maxPasses  = 1<<22 - 1
)

func (t *tree) list(r *request, offset uint64, w *direntWriter) (dir *inode, end ending, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for err = errAgain; err == errAgain; { //nolint:errorlint // It is never wrapped.
		if dir, err = t.comparedDir(r); err == nil {
			end, err = t.tryList(r, dir, offset, w)
		}
	}
	return dir, end, err
}

func (t *tree) tryList(r *request, dir *inode, offset uint64, w *direntWriter) (end ending, err error) {
	w.pass, offset = offset&^(keptPass-1), offset&(keptPass-1)
	agreed := t.agreeOnListing(dir)
	if !agreed && w.pass == 0 && offset == 0 {
		v, err := t.variantFor(r, dir, readAndSearch)
		if err != nil {
			return end, err
		}
		if w.pass = uint64(t.state.passes.Add(1)%maxPasses+1) * passNumber; v != nil && v.relisted {
			w.pass |= keptPass
		}
	}
	if !agreed || w.pass != 0 {
		end = endUncached
	}
	switch {
	case w.pass&keptPass != 0:
		return endOther, t.listKept(r, dir, offset, w)
	case offset != 0 && offset <= dir.base:
		return endOther, t.listPast(dir, offset, w)
	case offset >= dir.end():
		return end, nil
	}
	position := int(max(offset, dir.base) - dir.base)
	first := max(position-dotEntries, 0)
	if err := t.readyChildren(r, dir, first, first+cap(w.out)/minDirentPlus+1); err != nil {
		return end, err
	}
	t.listCurrent(r, dir, position, w)
	return end, nil
}

// readyChildren gives inodes to dir's children from first up to end. A name that cannot
// be read is still listed; looking it up gives the error.
func (t *tree) readyChildren(r *request, dir *inode, first, end int) error {
	l, current, kept := dir.listing, t.current, t.keptChanges
	end = min(end, len(l.children))
	for first < end && l.children[first].ready(dir) {
		first++
	}
	if first == end {
		return nil
	}
	if err := t.statChildren(r, dir, first, end); errors.Is(err, errKilled) {
		return err
	}
	if dir.listing != l || t.current != current || t.keptChanges != kept {
		return errAgain
	}
	return nil
}

func (t *tree) listCurrent(r *request, dir *inode, position int, w *direntWriter) {
	l := dir.listing
	dir.listedAt = dir.base + 1
	w.offset = dir.base + uint64(position)
	if !w.addDots(dir, position) {
		return
	}
	for i := max(position-dotEntries, 0); i < len(l.children); i++ {
		c := &l.children[i]
		entry := t.describe(dir, c)
		padded := i == len(l.children)-1 && (dir.base != 0 || t.state.passes.Load() != 0) && l.fillsLastPage()
		if padded {
			entry.Name += namePadding
		}
		out, ok := w.add(entry)
		if !ok {
			return
		}
		if out != nil && c.ready(dir) && !padded && t.agreeOn(dir, c.Name) {
			t.fillEntry(r, c.inode, out)
		}
	}
}

// listPast continues a replaced listing. It hands out names only: inodes would put
// the old version back into the kernel's cache.
func (t *tree) listPast(dir *inode, offset uint64, w *direntWriter) error {
	past, ok := t.past.find(dir.id, offset)
	if !ok {
		return errStale
	}
	position := int(min(offset-past.Base, uint64(len(past.Entries)+dotEntries)))
	w.offset = offset
	ok = w.addDots(dir, position)
	for i := max(position-dotEntries, 0); ok && i < len(past.Entries); i++ {
		_, ok = w.add(past.Entries[i])
	}
	return nil
}

// namePadding lengthens an entry by one unit. Programs read names up to the first NUL.
const namePadding = "\x00\x00\x00\x00\x00\x00\x00\x00"

// fillsLastPage reports whether the kernel's cached copy of l would end exactly at a
// page's end. The kernel then takes an offset that is not in its copy, such as one
// into a replaced listing, for the end of the directory and cuts that listing short.
func (l *listing) fillsLastPage() bool {
	page := os.Getpagesize()
	used := dotEntries * direntSize(".")
	for i := range l.children {
		size := direntSize(l.children[i].Name)
		if used += size; used > page {
			used = size
		}
	}
	return used == page
}

// direntHeader starts each entry of a listing. The name follows, padded to whole words.
type direntHeader struct {
	number, next     uint64
	nameLength, kind uint32
}

func direntSize(name string) int { return int(unsafe.Sizeof(direntHeader{})) + (len(name)+7)&^7 }

// direntWriter fills a reply up to the capacity of out.
type direntWriter struct {
	out  []byte
	plus bool
	// offset is that of the next entry, and pass is added to it.
	offset, pass uint64
}

// add appends an entry if it fits. The result is nil unless the reply has room for inodes.
func (w *direntWriter) add(e dirent) (out *fuse.EntryOut, ok bool) {
	prefix := 0
	if w.plus {
		prefix = int(unsafe.Sizeof(*out))
	}
	start, end := len(w.out), len(w.out)+prefix+direntSize(e.Name)
	if end > cap(w.out) {
		return nil, false
	}
	w.offset++
	w.out = w.out[:end]
	entry := w.out[start:]
	clear(entry)
	header := direntHeader{e.Number, w.pass | w.offset, uint32(len(e.Name)), uint32(e.Type) >> 12}
	copy(entry[prefix+copy(entry[prefix:], bytesOf(&header)):], e.Name)
	if w.plus {
		out = view[fuse.EntryOut](entry)
	}
	return out, true
}

func (w *direntWriter) addDots(dir *inode, position int) bool {
	dots := [dotEntries]dirent{{".", dir.number, snapshot.TypeDir}, {"..", dir.number, snapshot.TypeDir}}
	if dir.parent != nil {
		dots[1].Number = dir.parent.number
	}
	for _, dot := range dots[min(position, dotEntries):] {
		if _, ok := w.add(dot); !ok {
			return false
		}
	}
	return true
}
