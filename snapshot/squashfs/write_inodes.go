package squashfs

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/deltafs/deltafs/snapshot"
)

func (it *item) basicType() uint16 { return uint16(slices.Index(inodeTypes[:], it.attr.Mode.Type())) }

// addInode writes the part that all inodes share, then body.
func (t *tables) addInode(it *item, extended bool, body []byte) error {
	uid, uidErr := t.owner(it.attr.UID)
	gid, gidErr := t.owner(it.attr.GID)
	kind := it.basicType()
	if extended {
		kind += extendedTypes
	}
	var header [16]byte
	for i, field := range []uint16{kind, uint16(it.attr.Mode.Perm()), uid, gid} {
		le.PutUint16(header[2*i:], field)
	}
	appendWords(header[:8], uint32(it.attr.Mtime), it.number)
	t.inodes.makeRoom(len(header)+len(body), it.hash)
	it.ref = t.inodes.ref()
	t.inodes.write(header[:])
	t.inodes.write(body)
	return errors.Join(uidErr, gidErr)
}

func (t *tables) addLeaf(it *item) error {
	xattrs, err := t.addXattrs(it)
	if err != nil {
		return err
	}
	body := le.AppendUint32(nil, it.attr.Nlink)
	switch it.attr.Mode.Type() {
	case snapshot.TypeRegular:
		return t.addFile(it, xattrs)
	case snapshot.TypeSymlink:
		target, err := t.source.Readlink(it.node)
		if err != nil {
			return err
		}
		if len(target) > maxLinkLength {
			return fmt.Errorf("its target is longer than %d bytes", maxLinkLength)
		}
		body = append(le.AppendUint32(body, uint32(len(target))), target...)
	case snapshot.TypeBlock, snapshot.TypeChar:
		body = le.AppendUint32(body, it.attr.Rdev)
	case snapshot.TypeFIFO, snapshot.TypeSocket:
	default:
		return fmt.Errorf("its type %#o is unknown", it.attr.Mode.Type())
	}
	if xattrs != noXattrs {
		body = le.AppendUint32(body, xattrs)
	}
	return t.addInode(it, xattrs != noXattrs, body)
}

func (t *tables) addFile(it *item, xattrs uint32) error {
	c, fragment := it.content, uint32(noFragment)
	if c.fragment != nil {
		fragment = c.fragment.number
	}
	body := make([]byte, 0, 40+4*len(c.words))
	extended := xattrs != noXattrs || it.attr.Nlink > 1 || c.sparse > 0 || max(c.start, it.attr.Size) > math.MaxUint32
	if extended {
		for _, field := range []int64{c.start, it.attr.Size, c.sparse} {
			body = le.AppendUint64(body, uint64(field))
		}
		body = appendWords(body, it.attr.Nlink, fragment, c.offset, xattrs)
	} else {
		body = appendWords(body, uint32(c.start), fragment, c.offset, uint32(it.attr.Size))
	}
	return t.addInode(it, extended, appendWords(body, c.words...))
}

// writtenListing is what a directory's inode says of its listing.
type writtenListing struct {
	ref     uint64
	size    int
	indexes int
	index   []byte
}

// addDirectory writes everything below dir and then its listing. The inodes of
// sibling directories lie together, so that they share a header in that listing.
func (t *tables) addDirectory(dir *item) (listing writtenListing, err error) {
	subdirs := slices.DeleteFunc(slices.Clone(dir.children), func(c child) bool { return !c.isDir() })
	listings := make([]writtenListing, len(subdirs))
	for i, sub := range subdirs {
		if listings[i], err = t.addDirectory(sub.item); err != nil {
			return listing, err
		}
	}
	for i, sub := range subdirs {
		if err := t.addDirectoryInode(sub.item, listings[i], dir.number); err != nil {
			return listing, err
		}
	}
	if listing = t.addListing(dir); listing.size > maxListingSize {
		return listing, dir.failure(fmt.Errorf("its listing is past the limit of %d bytes", maxListingSize))
	}
	return listing, t.ctx.Err()
}

func (t *tables) addDirectoryInode(dir *item, listing writtenListing, parent uint32) (err error) {
	if dir.xattrs, err = t.source.Xattrs(dir.node); err != nil {
		return dir.failure(err)
	}
	xattrs, err := t.addXattrs(dir)
	if err != nil {
		return dir.failure(err)
	}
	block, offset, size := uint32(listing.ref>>16), uint32(listing.ref&0xffff), uint32(listing.size+dirSizeBias)
	if xattrs == noXattrs && listing.size <= metadataSize {
		return t.addInode(dir, false, appendWords(nil, block, dir.attr.Nlink, size|offset<<16, parent))
	}
	body := appendWords(nil, dir.attr.Nlink, size, block, parent, uint32(listing.indexes)|offset<<16, xattrs)
	return t.addInode(dir, true, append(body, listing.index...))
}

// addListing keeps a listing within one block or starts it on a new one. Its further
// blocks are then full, which readers of a directory's index assume.
func (t *tables) addListing(dir *item) (listing writtenListing) {
	if len(dir.children) == 0 {
		return listing
	}
	var runs [][]byte
	for rest := dir.children; len(rest) > 0; {
		run, entries := encodeRun(rest, metadataSize-listing.size%metadataSize)
		runs, rest = append(runs, run), rest[entries:]
		listing.size += len(run)
	}
	t.directories.makeRoom(listing.size, dir.hash)
	listing.ref = t.directories.ref()
	offset, entry, block := 0, 0, listing.ref>>16
	for _, run := range runs {
		if here := t.directories.ref() >> 16; here != block {
			name := dir.children[entry].name
			listing.index = append(appendWords(listing.index, uint32(offset), uint32(here), uint32(len(name)-1)), name...)
			listing.indexes++
			block = here
		}
		t.directories.write(run)
		offset += len(run)
		entry += int(le.Uint32(run)) + 1
	}
	return listing
}

// encodeRun encodes as many children as can share a header, stopping once room is used up.
func encodeRun(children []child, room int) (run []byte, entries int) {
	first := children[0]
	run = appendWords(nil, 0, uint32(first.ref>>16), first.number)
	for _, c := range children {
		step := int64(c.number) - int64(first.number)
		if entries > 0 && (entries == maxHeaderEntries || len(run) >= room || c.ref>>16 != first.ref>>16 || step != int64(int16(step))) {
			break
		}
		run = appendWords(run, uint32(c.ref&0xffff)|uint32(step)<<16, uint32(c.basicType())|uint32(len(c.name)-1)<<16)
		run = append(run, c.name...)
		entries++
	}
	le.PutUint32(run, uint32(entries-1))
	return run, entries
}
