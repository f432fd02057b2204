package squashfs

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/snapshot"
)

// tableWriter gathers metadata blocks in memory.
type tableWriter struct {
	w      *writer
	stored []byte  // Finished blocks.
	starts []int64 // Of each in stored.
	open   []byte
	buffer []byte
}

// ref returns the reference of the next byte.
func (t *tableWriter) ref() uint64 { return uint64(len(t.stored))<<16 | uint64(len(t.open)) }

func (t *tableWriter) write(p []byte) {
	for len(p) > 0 {
		n := min(len(p), metadataSize-len(t.open))
		if t.open, p = append(t.open, p[:n]...), p[n:]; len(t.open) == metadataSize {
			t.closeBlock()
		}
	}
}

const (
	minMetadataFill  = metadataSize / 2
	meanMetadataRest = 1536 // How far past the minimum a block goes, on average.
)

// makeRoom ends the block early if a record does not fit, or if its hash says so.
// Records then keep their offsets when earlier blocks grow or shrink.
func (t *tableWriter) makeRoom(size int, hash uint64) {
	if len(t.open)+size > metadataSize || len(t.open) >= minMetadataFill && int(hash>>8%meanMetadataRest) < size {
		t.closeBlock()
	}
}

func (t *tableWriter) closeBlock() {
	if len(t.open) == 0 {
		return
	}
	stored, compressed, err := pack(t.w.header.MetadataCompression(), t.buffer, t.open)
	if t.w.err == nil {
		t.w.err = err
	}
	header := uint16(len(stored))
	if !compressed {
		header |= metadataStored
	}
	t.starts = append(t.starts, int64(len(t.stored)))
	t.stored = append(le.AppendUint16(t.stored, header), stored...)
	t.open, t.buffer = t.open[:0], stored
}

// emit appends the table to the image and returns its offset.
func (t *tableWriter) emit() int64 {
	t.closeBlock()
	return t.w.emit(t.stored)
}

// emitIndexed appends entries, then header and an index, and returns the header's offset.
func (w *writer) emitIndexed(entries, header []byte) int64 {
	t := tableWriter{w: w}
	t.write(entries)
	start := t.emit()
	for _, block := range t.starts {
		header = le.AppendUint64(header, uint64(start+block))
	}
	return w.emit(header)
}

// tables holds the metadata while it is built.
type tables struct {
	*writer
	inodes, directories, xattrData tableWriter

	owners     []byte
	ownerIndex map[uint32]uint16
	xattrIDs   []byte
	xattrIndex map[string]uint32
}

// writeTables puts the inodes of large files and of directories last. Only they hold
// offsets in the image, which every change shifts, so the others' blocks stay the same.
func (w *writer) writeTables(root *item, leaves []*item, fragments []*fragment) error {
	t := &tables{writer: w, ownerIndex: map[uint32]uint16{}, xattrIndex: map[string]uint32{}}
	t.inodes.w, t.directories.w, t.xattrData.w = w, w, w
	fragmentTable := numberFragments(fragments)
	for _, withBlocks := range []bool{false, true} {
		if err := t.addLeaves(leaves, withBlocks); err != nil {
			return err
		}
	}
	rootListing, err := t.addDirectory(root)
	if err == nil {
		err = t.addDirectoryInode(root, rootListing, w.sb.Inodes+1)
	}
	if err != nil {
		return err
	}
	if max(len(t.inodes.stored), len(t.directories.stored)) > math.MaxInt32 {
		return errors.New("the tree has too many names for one image")
	}
	w.sb.Root, w.sb.InodeTable = root.ref, t.inodes.emit()
	w.sb.DirectoryTable = t.directories.emit()
	w.sb.Fragments, w.sb.FragmentIndex = uint32(len(fragmentTable)/fragmentEntrySize), w.emitIndexed(fragmentTable, nil)
	w.sb.IDs, w.sb.IDIndex = uint16(len(t.ownerIndex)), w.emitIndexed(t.owners, nil)
	if len(t.xattrIndex) == 0 {
		w.sb.Flags |= flagNoXattrs
		return nil
	}
	header := le.AppendUint64(le.AppendUint64(nil, uint64(t.xattrData.emit())), uint64(len(t.xattrIndex)))
	w.sb.XattrIndex = w.emitIndexed(t.xattrIDs, header)
	return nil
}

func (t *tables) addLeaves(leaves []*item, withBlocks bool) error {
	for _, it := range leaves {
		if hasBlocks := it.content != nil && len(it.content.words) > 0; hasBlocks != withBlocks {
			continue
		}
		if err := t.addLeaf(it); err != nil {
			return it.failure(err)
		}
	}
	t.inodes.closeBlock()
	return nil
}

// numberFragments returns the fragment table, in which unused entries are zero.
func numberFragments(fragments []*fragment) (table []byte) {
	claims := make([]claim, len(fragments))
	for i, f := range fragments {
		claims[i] = claim{f.hash, 1}
	}
	for i, number := range spread(claims) {
		f, at := fragments[i], int(number)*fragmentEntrySize
		f.number = number
		table = append(table, make([]byte, max(0, at+fragmentEntrySize-len(table)))...)
		le.PutUint64(table[at:], uint64(f.offset))
		le.PutUint32(table[at+8:], f.word)
	}
	return table
}

func (t *tables) owner(id uint32) (uint16, error) {
	index, known := t.ownerIndex[id]
	if !known {
		if len(t.ownerIndex) == math.MaxUint16 {
			return 0, fmt.Errorf("an image holds at most %d different owners and groups", math.MaxUint16)
		}
		index = uint16(len(t.ownerIndex))
		t.ownerIndex[id], t.owners = index, le.AppendUint32(t.owners, id)
	}
	return index, nil
}

// addXattrs returns the number of an item's set of attributes, storing equal sets once.
// In place of an access control list, it narrows the item's mode.
func (t *tables) addXattrs(it *item) (uint32, error) {
	var encoded []byte
	count := uint32(0)
	slices.SortFunc(it.xattrs, func(a, b snapshot.Xattr) int { return strings.Compare(a.Name, b.Name) })
	for _, xattr := range it.xattrs {
		kind := slices.IndexFunc(xattrPrefixes[:], func(prefix string) bool { return strings.HasPrefix(xattr.Name, prefix) })
		if xattr.Name == acl.AccessName {
			it.attr.Mode = snapshot.PlainMode(it.attr, it.xattrs)
			t.warn(fmt.Sprintf("%q: SquashFS cannot hold its ACL, so it gets the mode %04o, which lets nobody else in", it.path, it.attr.Mode.Perm()))
			continue
		} else if kind < 0 {
			t.warn(fmt.Sprintf("%q: SquashFS cannot hold its attribute %q", it.path, xattr.Name))
			continue
		}
		name := xattr.Name[len(xattrPrefixes[kind]):]
		encoded = append(le.AppendUint16(le.AppendUint16(encoded, uint16(kind)), uint16(len(name))), name...)
		encoded = append(le.AppendUint32(encoded, uint32(len(xattr.Value))), xattr.Value...)
		if len(name) > maxNameLength || len(xattr.Value) > maxXattrValue || len(encoded) > maxXattrBytes {
			return 0, fmt.Errorf("its attribute %q is past the limits of an image", xattr.Name)
		}
		count++
	}
	if count == 0 {
		return noXattrs, nil
	}
	index, known := t.xattrIndex[string(encoded)]
	if !known {
		index = uint32(len(t.xattrIndex))
		t.xattrIndex[string(encoded)] = index
		t.xattrIDs = appendWords(le.AppendUint64(t.xattrIDs, t.xattrData.ref()), count, uint32(len(encoded)))
		t.xattrData.write(encoded)
	}
	return index, nil
}

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = le.AppendUint32(b, word)
	}
	return b
}
