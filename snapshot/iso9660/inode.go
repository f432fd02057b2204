package iso9660

import (
	"cmp"
	"fmt"

	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot"
)

// defaultPermissions are those that Linux and xorriso give without Rock Ridge.
const defaultPermissions = 0o555

// inode is what is known of a node once its parent has been listed.
type inode struct {
	snapshot.Attr
	name         string // The first that it was seen under.
	recordOffset int64
	serial       uint32
	extents      []byterange.Range
	zisofs       *zisofs
	target       string
	xattrs       []snapshot.Xattr
	// flaw says why the content, the target or the listing cannot be served.
	flaw error
	// directory is nil until the node is listed. The reader's lock guards it.
	directory *directory
}

// directory is a listing whose inodes have their nodes.
type directory struct {
	entries []snapshot.Entry
	flaw    error
}

func (v *volume) inodeOf(r *record) *inode {
	rr := &r.rockRidge
	in := &inode{name: v.nameOf(r), recordOffset: r.offset, serial: rr.serial, Attr: snapshot.Attr{
		Mode: modeOf(r), Nlink: max(rr.links, 1), UID: rr.uid, GID: rr.gid, Mtime: cmp.Or(rr.mtime, r.mtime),
	}}
	if rr.attributes != nil {
		in.xattrs, in.Mode = accessLists(rr.attributes, in.Mode)
	}
	switch in.Mode.Type() {
	case snapshot.TypeSymlink:
		in.target, in.flaw = rr.link.result()
		in.Size = int64(len(in.target))
	case snapshot.TypeBlock, snapshot.TypeChar:
		in.Rdev = rr.rdev
	case snapshot.TypeDir:
		v.place(in, r.extents[:min(len(r.extents), 1)])
	case snapshot.TypeRegular:
		in.flaw = r.flaw
		v.place(in, r.extents)
		if rr.sparse {
			in.flaw = errSparse
		}
		if in.zisofs = rr.zisofs; in.zisofs != nil {
			in.Size, in.flaw = in.zisofs.size, cmp.Or(in.flaw, in.zisofs.flaw)
		}
	}
	return in
}

// place gives in its content, and the size of that.
func (v *volume) place(in *inode, extents []byterange.Range) {
	in.extents = extents
	for _, extent := range extents {
		in.Size += extent.Length
		if !v.holds(extent) {
			in.flaw = errBeyondEnd
		}
	}
}

// modeOf lets the record say what is a directory, and Rock Ridge say the rest.
func modeOf(r *record) snapshot.Mode {
	rr := &r.rockRidge
	permissions := snapshot.Mode(defaultPermissions)
	if rr.hasAttributes {
		permissions = rr.mode.Perm()
	}
	if r.isDir() {
		return snapshot.TypeDir | permissions
	}
	switch kind := rr.mode.Type(); kind {
	case snapshot.TypeRegular, snapshot.TypeSymlink, snapshot.TypeBlock, snapshot.TypeChar, snapshot.TypeFIFO, snapshot.TypeSocket:
		return kind | permissions
	}
	if rr.link.present {
		return snapshot.TypeSymlink | permissions
	}
	return snapshot.TypeRegular | permissions
}

func (in *inode) fail(cause error) error { return fmt.Errorf("%q: %w", in.name, cause) }
