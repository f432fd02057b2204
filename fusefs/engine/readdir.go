package engine

import (
	"errors"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// minDirentPlus is the least that an entry takes in a READDIRPLUS reply.
const minDirentPlus = 160

func (h *handler) readDir(r *request) error {
	r.shareQueue()
	in := view[fuse.ReadIn](r.in)
	w := newDirentWriter(r.reserve(int(min(in.Size, maxRead))), opcode(r.Opcode) == opReadDirPlus)
	dir, end, err := h.list(r, in.Offset, &w)
	if r.reserve(w.size); err != nil || w.size > 0 {
		return err
	}
	if end == endOpen {
		clear(r.reserve(1)) // This has no entry either, but only an empty reply completes the kernel's copy.
		return nil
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
	// endOpen is for the directory's own listing, while a kept version has another.
	endOpen
	// endUncached is for the directory's own listing, if the kernel's copy may be unfit.
	endUncached
	// endOther is for a listing that was replaced, or is a kept version's.
	endOther
)

const (
	// Each pass over a kept version's listing has its number in its offsets, so the kernel
	// never joins it to another in its cache.
	passUnit  = 1 << 40
	maxPasses = 1<<23 - 1
	// While a kept version has another listing, the offset after the last entry of a
	// directory's own is an open end. The kernel's copy then stays incomplete, and unused.
	// Open ends fit the offsets of 32-bit programs.
	firstOpenEnd, afterOpenEnds = 1<<31 - 1<<8, 1 << 31
)

func isOpenEnd(offset uint64) bool { return offset >= firstOpenEnd && offset < afterOpenEnds }

// baseAfter returns the base of a listing that replaces dir's. Its offsets avoid the open ends.
func baseAfter(dir *inode, next *listing) uint64 {
	if dir.end()+dotEntries+uint64(len(next.children)) >= firstOpenEnd {
		return max(dir.end(), afterOpenEnds)
	}
	return dir.end()
}

func (in *inode) hasOpenEnd() bool { return in.openEnds%2 == 1 }

// openEnd differs each time that the end is opened, so a late reply completes no newer copy.
func (in *inode) openEnd() uint64 { return firstOpenEnd + uint64(in.openEnds) }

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
	agreed := t.agreeOnListing(dir)
	if !agreed && offset == 0 {
		v, err := t.variantFor(r, dir, readAndSearch)
		if err != nil {
			return end, err
		}
		if v != nil && v.relisted {
			offset = uint64(t.state.passes.Add(1)%maxPasses+1) * passUnit
		}
	}
	switch {
	case offset >= passUnit:
		return endOther, t.listKept(r, dir, offset, w)
	case isOpenEnd(offset) && !agreed:
		return endOpen, nil
	case isOpenEnd(offset):
		if offset == dir.openEnd() {
			dir.openEnds++
		}
		return endUncached, nil
	case offset != 0 && offset <= dir.base:
		return endOther, t.listPast(dir, offset, w)
	case offset >= dir.end() && !agreed:
		return endUncached, nil
	case offset >= dir.end():
		return endCached, nil
	case !agreed:
		dir.openEnds |= 1
	}
	first := firstEntry(dir.base, offset)
	if err := t.readyChildren(r, dir, first, first+len(r.out)/minDirentPlus+1); err != nil {
		return end, err
	}
	t.listCurrent(r, dir, offset, w)
	return endCached, nil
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

func (t *tree) listCurrent(r *request, dir *inode, offset uint64, w *direntWriter) {
	l := dir.listing
	if dir.listedAt = dir.base + 1; dir.hasOpenEnd() {
		w.end, w.openEnd = dir.end(), dir.openEnd()
	}
	for i := w.start(dir, dir.base, offset); i < len(l.children); i++ {
		c := &l.children[i]
		entry := t.describe(dir, c)
		padded := i == len(l.children)-1 && (dir.base != 0 || t.state.passes.Load() != 0) && l.fillsLastPage()
		if padded {
			entry.Name += namePadding
		}
		if !w.add(entry) {
			return
		}
		// A listing with an open end is read again and again, and its inodes need no second telling.
		if w.inode != nil && c.ready(dir) && !padded && (!dir.hasOpenEnd() || c.inode.lookups == 0) && t.agreeOn(dir, c.Name) {
			t.fillEntry(r, c.inode, w.inode)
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
	for i := w.start(dir, past.Base, offset); i < len(past.Entries) && w.add(past.Entries[i]); {
		i++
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
