package fusefs

import (
	"errors"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

// minDirentPlus is the least that an entry takes in a READDIRPLUS reply.
const minDirentPlus = 160

func (h *handler) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return h.readDir(caller{cancel, in.Pid}, in, direntWriter{out: out})
}

func (h *handler) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return h.readDir(caller{cancel, in.Pid}, in, direntWriter{out: out, plus: true})
}

func (h *handler) readDir(who caller, in *fuse.ReadIn, w direntWriter) fuse.Status {
	h.requests.Add(1)
	dir, atEnd, err := h.list(who, in, w)
	if err == nil && atEnd {
		h.pushAfterListing(dir)
	}
	return h.status(err)
}

func (t *tree) list(who caller, in *fuse.ReadIn, w direntWriter) (dir *inode, atEnd bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for {
		if dir, err = t.listedDir(who, in.NodeId); err != nil {
			return nil, false, err
		}
		l := dir.listing
		if in.Offset != 0 && in.Offset <= l.base {
			return dir, false, t.listPast(dir, in.Offset, w)
		}
		if in.Offset >= l.end() {
			return dir, true, nil
		}
		position := int(max(in.Offset, l.base) - l.base)
		first := max(position-dotEntries, 0)
		end := min(first+int(in.Size)/minDirentPlus+1, len(l.children))
		for first < end && l.children[first].ready(dir) {
			first++
		}
		if first < end {
			// A name that cannot be read is still listed; looking it up gives the error.
			if err := t.statChildren(who, dir, first, end); errors.Is(err, errKilled) {
				return nil, false, err
			}
		}
		if dir.listing == l && !t.closed {
			t.listCurrent(dir, position, w)
			return dir, false, nil
		}
	}
}

func (t *tree) listCurrent(dir *inode, position int, w direntWriter) {
	l := dir.listing
	l.listed = true
	w.offset = l.base + uint64(position)
	if !w.addDots(dir, position) {
		return
	}
	for i := max(position-dotEntries, 0); i < len(l.children); i++ {
		c := &l.children[i]
		entry := t.describe(c)
		padded := i == len(l.children)-1 && l.base != 0 && l.fillsLastPage()
		if padded {
			entry.name += namePadding
		}
		out, ok := w.add(entry)
		if !ok {
			return
		}
		if out != nil && c.ready(dir) && !padded {
			t.fillEntry(c.inode, out)
		}
	}
}

// listPast continues a replaced listing. It hands out names only: inodes would put
// the old version back into the kernel's cache.
func (t *tree) listPast(dir *inode, offset uint64, w direntWriter) error {
	past, ok := t.past.find(dir.id, offset)
	if !ok {
		return errUnknownInode
	}
	position := int(min(offset-past.base, uint64(len(past.entries)+dotEntries)))
	w.offset = offset
	ok = w.addDots(dir, position)
	for i := max(position-dotEntries, 0); ok && i < len(past.entries); i++ {
		_, ok = w.add(past.entries[i])
	}
	return nil
}

// namePadding lengthens an entry by one unit. Programs read names up to the first NUL.
const namePadding = "\x00\x00\x00\x00\x00\x00\x00\x00"

// fillsLastPage reports whether the kernel's cached copy of l would end exactly at a
// page's end. The kernel then takes an offset that is not in its copy, such as one
// into a replaced listing, for the end of the directory and cuts that listing short.
func (l *listing) fillsLastPage() bool {
	const header, unit = 24, 8
	page := os.Getpagesize()
	used := dotEntries * (header + unit)
	for i := range l.children {
		size := header + (len(l.children[i].Name)+unit-1)/unit*unit
		if used += size; used > page {
			used = size
		}
	}
	return used == page
}

type direntWriter struct {
	out    *fuse.DirEntryList
	plus   bool
	offset uint64
}

// add appends an entry if it fits. The result is nil unless the reply has room for inodes.
func (w *direntWriter) add(e dirent) (*fuse.EntryOut, bool) {
	w.offset++
	entry := fuse.DirEntry{Name: e.name, Ino: e.ino, Mode: uint32(e.kind), Off: w.offset}
	if !w.plus {
		return nil, w.out.AddDirEntry(entry)
	}
	out := w.out.AddDirLookupEntry(entry)
	return out, out != nil
}

func (w *direntWriter) addDots(dir *inode, position int) bool {
	dots := [dotEntries]dirent{{".", dir.id, snapshot.TypeDir}, {"..", dir.id, snapshot.TypeDir}}
	if dir.parent != nil {
		dots[1].ino = dir.parent.id
	}
	for _, dot := range dots[min(position, dotEntries):] {
		if _, ok := w.add(dot); !ok {
			return false
		}
	}
	return true
}
