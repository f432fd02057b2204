package engine

import (
	"math"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

// direntSize is the room of an entry without its inode: a header, and the name in whole words.
func direntSize(name string) int { return 24 + (len(name)+7)&^7 }

// direntWriter fills the reply to a request for a listing.
type direntWriter struct {
	list *fuse.DirEntryList
	plus bool
	size int
	// inode is the room for the inode of the last entry, or nil if the reply has none.
	inode *fuse.EntryOut
	// openEnd is given out in place of the offset end.
	end, openEnd uint64
}

func newDirentWriter(room []byte, plus bool) direntWriter {
	return direntWriter{list: fuse.NewDirEntryList(room, 0), plus: plus}
}

// firstEntry returns the index of the first name at or after offset, in the listing that follows base.
func firstEntry(base, offset uint64) int {
	return int(min(max(offset, base+dotEntries)-base-dotEntries, math.MaxInt32))
}

// start adds the dots that are due at offset, which always fit, and returns [firstEntry].
func (w *direntWriter) start(dir *inode, base, offset uint64) int {
	dots := [dotEntries]dirent{{".", dir.number, snapshot.TypeDir}, {"..", dir.number, snapshot.TypeDir}}
	if dir.parent != nil {
		dots[1].Number = dir.parent.number
	}
	w.list.Offset = max(offset, base)
	for _, dot := range dots[min(w.list.Offset-base, dotEntries):] {
		w.add(dot)
	}
	return firstEntry(base, offset)
}

// add reports whether e fits.
func (w *direntWriter) add(e dirent) (fits bool) {
	entry, size := fuse.DirEntry{Name: e.Name, Ino: e.Number, Mode: uint32(e.Type)}, direntSize(e.Name)
	if w.list.Offset+1 == w.end {
		entry.Off = w.openEnd
	}
	if w.plus {
		w.inode = w.list.AddDirLookupEntry(entry)
		fits, size = w.inode != nil, size+int(unsafe.Sizeof(*w.inode))
	} else {
		fits = w.list.AddDirEntry(entry)
	}
	if fits {
		w.size += size
	}
	return fits
}
