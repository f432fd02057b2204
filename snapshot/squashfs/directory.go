package squashfs

import (
	"bytes"
	"io/fs"
	"strings"

	"github.com/deltafs/deltafs/snapshot"
)

const (
	dirHeaderSize    = 12
	dirEntrySize     = 8
	dirIndexSize     = 12
	dirSizeBias      = 3 // A directory's size counts "." and "..", which are not stored.
	maxHeaderEntries = 256
)

// listing iterates over a directory. Entries come in runs, each under a header that
// names the block holding their inodes.
type listing struct {
	cursor
	remaining  int64
	inRun      uint32
	inodeBlock uint32
	baseNumber uint32

	name   []byte
	node   snapshot.Node
	number uint32
	kind   uint16
}

func (l *listing) next() bool {
	if l.remaining <= 0 {
		return false
	}
	if l.inRun == 0 {
		header := l.take(dirHeaderSize)
		if le.Uint32(header) >= maxHeaderEntries {
			l.fail("a directory header counts too many entries")
		}
		l.inRun, l.inodeBlock, l.baseNumber = le.Uint32(header)+1, le.Uint32(header[4:]), le.Uint32(header[8:])
		l.remaining -= dirHeaderSize
	}
	entry := l.take(dirEntrySize)
	length := int(le.Uint16(entry[6:])) + 1
	l.number = l.baseNumber + uint32(int16(le.Uint16(entry[2:])))
	l.inRun--
	l.remaining -= int64(dirEntrySize + length)
	if l.remaining < 0 {
		l.fail("a directory entry runs past its directory")
	}
	l.name = l.takeName(length)
	l.node, l.kind = snapshot.Node(l.inodeBlock)<<16|snapshot.Node(le.Uint16(entry)), le.Uint16(entry[4:])
	return l.err == nil
}

func (c *cursor) takeName(length int) []byte {
	if length < 1 || length > maxNameLength {
		c.fail("a name of %d bytes is past the limit of %d", length, maxNameLength)
		return nil
	}
	return c.take(length)
}

func (r *Reader) list(dir *inode) listing {
	l := listing{cursor: r.cursorAt(dir.listing), remaining: dir.Size - dirSizeBias}
	if l.remaining > maxListingSize {
		l.fail("a directory of %d bytes is past the limit of %d", l.remaining, maxListingSize)
	}
	return l
}

// nextIndex reads an entry of a directory's index: where in the listing a header
// lies, the block that holds it, and its first name.
func (c *cursor) nextIndex() (offset, block int64, name []byte) {
	b := c.take(dirIndexSize)
	return int64(le.Uint32(b)), int64(le.Uint32(b[4:])), c.takeName(int(le.Uint32(b[8:])) + 1)
}

// Lookup finds a name, reading only the part of a large directory that can hold it.
func (r *Reader) Lookup(dir snapshot.Node, name string) (snapshot.Node, error) {
	in, err := r.inodeOfType(dir, snapshot.TypeDir)
	if err != nil {
		return 0, err
	}
	l := r.list(&in)
	for range in.indexes {
		offset, block, first := in.trailer.nextIndex()
		if in.trailer.err != nil {
			return 0, in.trailer.err
		}
		if string(first) > name {
			break
		}
		l.position = position{r.sb.DirectoryTable + block, int((int64(in.listing.offset) + offset) % metadataSize)}
		l.remaining = in.Size - dirSizeBias - offset
	}
	for l.next() && string(l.name) <= name {
		if string(l.name) == name {
			return l.node, nil
		}
	}
	if l.err != nil {
		return 0, l.err
	}
	return 0, fs.ErrNotExist
}

// ReadDir lists a directory. The names share one allocation.
func (r *Reader) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	in, err := r.inodeOfType(dir, snapshot.TypeDir)
	if err != nil {
		return nil, err
	}
	count, nameBytes, err := r.checkListing(&in)
	if err != nil {
		return nil, err
	}
	entries := make([]snapshot.Entry, 0, count)
	var names strings.Builder
	names.Grow(nameBytes)
	l := r.list(&in)
	for len(entries) < count && l.next() {
		names.Write(l.name)
		name := names.String()[names.Len()-len(l.name):]
		entries = append(entries, snapshot.Entry{Name: name, Node: l.node, Type: inodeTypes[(l.kind-1)%extendedTypes+1], Number: l.number})
	}
	return entries, l.err
}

// checkListing measures a directory and holds it to the contract of snapshot.Entry.
func (r *Reader) checkListing(dir *inode) (count, nameBytes int, err error) {
	var previous []byte
	l := r.list(dir)
	for l.next() {
		switch {
		case string(l.name) == "." || string(l.name) == ".." || bytes.IndexByte(l.name, '/') >= 0 || bytes.IndexByte(l.name, 0) >= 0:
			l.fail("the name %q is not allowed", string(l.name))
		case bytes.Compare(previous, l.name) >= 0:
			l.fail("the name %q is repeated or out of order", string(l.name))
		case l.kind == 0 || l.kind > 2*extendedTypes:
			l.fail("%q has the unknown type %d", string(l.name), l.kind)
		case count == maxDirEntries:
			l.fail("a directory is past the limit of %d entries", maxDirEntries)
		}
		previous = l.name
		count++
		nameBytes += len(l.name)
	}
	return count, nameBytes, l.err
}
