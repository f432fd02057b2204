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
	dir, past, err := h.list(r, in.Offset, &w)
	switch r.reserve(len(w.out)); {
	case err != nil || len(w.out) > 0:
	case past:
		// The kernel may have been filling its cache from this reader's replies, and would
		// now take that copy for complete.
		h.lanes[listingLane].invalidate([]invalidation{{kind: dropListing, id: r.NodeId}})
	default:
		h.endListing(r, dir)
	}
	return err
}

// list reports whether the offset is in a listing that has been replaced.
func (t *tree) list(r *request, offset uint64, w *direntWriter) (dir *inode, past bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for {
		if dir, err = t.listedDir(r); err != nil {
			return nil, false, err
		}
		if offset != 0 && offset <= dir.base {
			return dir, true, t.listPast(dir, offset, w)
		}
		if offset >= dir.end() {
			return dir, false, nil
		}
		l, position := dir.listing, int(max(offset, dir.base)-dir.base)
		first := max(position-dotEntries, 0)
		end := min(first+cap(w.out)/minDirentPlus+1, len(l.children))
		for first < end && l.children[first].ready(dir) {
			first++
		}
		if first < end {
			// A name that cannot be read is still listed; looking it up gives the error.
			if err := t.statChildren(r, dir, first, end); errors.Is(err, errKilled) {
				return nil, false, err
			}
		}
		if dir.listing == l {
			t.listCurrent(r, dir, position, w)
			return dir, false, nil
		}
	}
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
		padded := i == len(l.children)-1 && dir.base != 0 && l.fillsLastPage()
		if padded {
			entry.Name += namePadding
		}
		out, ok := w.add(entry)
		if !ok {
			return
		}
		if out != nil && c.ready(dir) && !padded {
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
	out    []byte
	plus   bool
	offset uint64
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
	header := direntHeader{e.Number, w.offset, uint32(len(e.Name)), uint32(e.Type) >> 12}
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
