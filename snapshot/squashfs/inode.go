package squashfs

import (
	"bytes"

	"github.com/deltafs/deltafs/snapshot"
)

// inodeTypes lists file types by their basic inode type. The extended form of each
// is numbered extendedTypes higher.
var inodeTypes = [...]snapshot.Mode{
	1: snapshot.TypeDir, snapshot.TypeRegular, snapshot.TypeSymlink,
	snapshot.TypeBlock, snapshot.TypeChar, snapshot.TypeFIFO, snapshot.TypeSocket,
}

const extendedTypes = 7

type inode struct {
	snapshot.Attr
	xattrs uint32
	target []byte // Of a link.

	listing position // Of a directory.
	indexes int

	start          int64 // Of a regular file's first block.
	blocks         int64
	fragment       uint32
	fragmentOffset uint32

	// trailer is at a directory's index or a file's list of block sizes.
	trailer cursor
}

func (r *Reader) inode(node snapshot.Node) (inode, error) {
	return r.readInode(r.cursorAt(refer(r.sb.InodeTable, uint64(node))))
}

func (r *Reader) inodeOfType(node snapshot.Node, want snapshot.Mode) (inode, error) {
	in, err := r.inode(node)
	if err == nil && in.Mode.Type() != want {
		err = corrupt("inode %#x has type %#o where %#o is expected", node, in.Mode.Type(), want)
	}
	return in, err
}

func (r *Reader) readInode(at cursor) (in inode, err error) {
	in.trailer = at
	c := &in.trailer
	b := c.take(16)
	kind, uid, gid := le.Uint16(b), int(le.Uint16(b[4:])), int(le.Uint16(b[6:]))
	if kind == 0 || kind > 2*extendedTypes {
		c.fail("inode type %d is unknown", kind)
	} else if max(uid, gid) >= len(r.ids) {
		c.fail("the owner table has no entry %d", max(uid, gid))
	}
	if c.err != nil {
		return in, c.err
	}
	in.Mode = inodeTypes[(kind-1)%extendedTypes+1] | snapshot.Mode(le.Uint16(b[2:])).Perm()
	in.UID, in.GID, in.Mtime = r.ids[uid], r.ids[gid], int64(le.Uint32(b[8:]))
	in.xattrs = noXattrs
	switch extended := kind > extendedTypes; in.Mode.Type() {
	case snapshot.TypeDir:
		in.readDirectory(extended, r.sb.DirectoryTable)
	case snapshot.TypeRegular:
		in.readFile(extended, int64(r.sb.BlockSize))
	default:
		in.readSpecial(extended)
	}
	return in, c.err
}

func (in *inode) readDirectory(extended bool, table int64) {
	if !extended {
		b := in.trailer.take(16)
		in.Nlink, in.Size = le.Uint32(b[4:]), int64(le.Uint16(b[8:]))
		in.listing = position{table + int64(le.Uint32(b)), int(le.Uint16(b[10:]))}
		return
	}
	b := in.trailer.take(24)
	in.Nlink, in.Size = le.Uint32(b), int64(le.Uint32(b[4:]))
	in.listing = position{table + int64(le.Uint32(b[8:])), int(le.Uint16(b[18:]))}
	in.indexes, in.xattrs = int(le.Uint16(b[16:])), le.Uint32(b[20:])
}

func (in *inode) readFile(extended bool, blockSize int64) {
	c := &in.trailer
	if extended {
		b := c.take(40)
		in.start, in.Size, in.Sparse = int64(le.Uint64(b)), int64(le.Uint64(b[8:])), int64(le.Uint64(b[16:]))
		in.Nlink, in.fragment, in.fragmentOffset, in.xattrs = le.Uint32(b[24:]), le.Uint32(b[28:]), le.Uint32(b[32:]), le.Uint32(b[36:])
	} else {
		b := c.take(16)
		in.start, in.Size = int64(le.Uint32(b)), int64(le.Uint32(b[12:]))
		in.Nlink, in.fragment, in.fragmentOffset = 1, le.Uint32(b[4:]), le.Uint32(b[8:])
	}
	in.blocks = in.Size / blockSize
	if in.Size < 0 || in.blocks >= maxFileBlocks {
		c.fail("a file of %d bytes is past the limit of %d blocks", uint64(in.Size), maxFileBlocks)
	}
	in.Sparse = max(0, min(in.Sparse, in.Size))
	if in.Size%blockSize == 0 {
		in.fragment = noFragment
	} else if in.fragment == noFragment {
		in.blocks++
	} else if int64(in.fragmentOffset)+in.Size%blockSize > blockSize {
		c.fail("a file's tail lies outside its fragment")
	}
}

func (in *inode) readSpecial(extended bool) {
	c := &in.trailer
	in.Nlink = c.uint32()
	switch in.Mode.Type() {
	case snapshot.TypeBlock, snapshot.TypeChar:
		in.Rdev = c.uint32()
	case snapshot.TypeSymlink:
		if in.Size = int64(c.uint32()); in.Size > maxLinkLength {
			c.fail("a link target of %d bytes is past the limit of %d", in.Size, maxLinkLength)
			return
		}
		in.target = c.take(int(in.Size))
	}
	if extended {
		in.xattrs = c.uint32()
	}
}

// Stat returns a node's attributes. A directory's size is that of its listing, as
// the kernel reports it.
func (r *Reader) Stat(node snapshot.Node) (snapshot.Attr, error) {
	in, err := r.inode(node)
	return in.Attr, err
}

// Readlink returns a symbolic link's target.
func (r *Reader) Readlink(link snapshot.Node) (string, error) {
	in, err := r.inodeOfType(link, snapshot.TypeSymlink)
	return string(in.target), err
}

// xattrPrefixes lists the namespaces that SquashFS can hold, by their number.
var xattrPrefixes = [...]string{"user.", "trusted.", "security."}

const xattrElsewhere = 0x100 // The value is a reference to the real one.

// Xattrs returns a node's extended attributes, in the image's order.
func (r *Reader) Xattrs(node snapshot.Node) ([]snapshot.Xattr, error) {
	if r.sb.XattrIndex == noTable {
		return nil, nil
	}
	in, err := r.inode(node)
	if err != nil || in.xattrs == noXattrs {
		return nil, err
	}
	entry, err := r.entry(&r.xattrIDs, in.xattrs)
	if err != nil {
		return nil, err
	}
	c := r.cursorAt(refer(r.xattrData, le.Uint64(entry)))
	var xattrs []snapshot.Xattr
	total := 0
	for range le.Uint32(entry[8:]) {
		key := c.take(4)
		kind, name := le.Uint16(key), c.take(int(le.Uint16(key[2:])))
		value := c.xattrValue()
		if kind&xattrElsewhere != 0 && len(value) == 8 {
			elsewhere := r.cursorAt(refer(r.xattrData, le.Uint64(value)))
			value = elsewhere.xattrValue()
			c.err = elsewhere.err
		}
		if total += 8 + len(name) + len(value); total > maxXattrBytes {
			c.fail("a file's attributes are past the limit of %d bytes", maxXattrBytes)
		}
		if c.err != nil {
			return nil, c.err
		}
		if prefix := int(kind &^ xattrElsewhere); prefix < len(xattrPrefixes) {
			xattrs = append(xattrs, snapshot.Xattr{Name: xattrPrefixes[prefix] + string(name), Value: bytes.Clone(value)})
		}
	}
	return xattrs, nil
}

func (c *cursor) xattrValue() []byte {
	size := c.uint32()
	if size > maxXattrValue {
		c.fail("an attribute of %d bytes is past the limit of %d", size, maxXattrValue)
	}
	if c.err != nil {
		return nil
	}
	if value := c.take(int(size)); c.err == nil {
		return value
	}
	return nil
}
