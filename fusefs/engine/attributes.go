package engine

import (
	"errors"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/snapshot"
)

// epoch is the low part of a serial number. When it comes round again, a ctime only gets later.
type epoch uint16

// epochs has the time at which each version came into service, in nanoseconds since 1970.
// That is the ctime of what changed then, or was first visited in that version.
type epochs []int64

func (e epochs) start(of epoch) int64 {
	if int(of) >= len(e) {
		return 0
	}
	return e[of]
}

// beginEpoch notes when the current version came into service. The caller has mu.
func (t *tree) beginEpoch() {
	now := int(epoch(t.current.serial))
	t.epochs = append(t.epochs, make(epochs, max(now+1-len(t.epochs), 0))...)
	t.epochs[now] = t.state.began[t.current.serial%2]
}

func (h *handler) getAttr(r *request) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	in := h.held(r.NodeId)
	if in == nil {
		return errStale
	}
	out := replyWith[fuse.AttrOut](r)
	out.SetTimeout(h.fillAttr(in, &out.Attr))
	return nil
}

// fillAttr describes in, and returns how long that may be cached. The caller has mu.
func (t *tree) fillAttr(in *inode, out *fuse.Attr) time.Duration {
	a := &in.attr
	mtime := uint64(a.Mtime)
	*out = fuse.Attr{
		Ino: in.number, Size: uint64(a.Size), Mode: uint32(a.Mode), Nlink: a.Nlink, Rdev: a.Rdev,
		Owner: fuse.Owner{Uid: a.UID, Gid: a.GID}, Atime: mtime, Mtime: mtime, Ctime: mtime,
		Blksize: blockSize,
	}
	if changed := t.epochs.start(in.epoch); changed > 0 && changed/int64(time.Second) >= a.Mtime {
		out.Ctime, out.Ctimensec = uint64(changed/int64(time.Second)), uint32(changed%int64(time.Second))
	}
	if a.Mode.Type() == snapshot.TypeRegular {
		out.Blocks = uint64(max(a.Size-a.Sparse, 0)+511) / 512
	}
	if !in.isDir() {
		return forever // Only a directory's attributes change under one inode.
	}
	if mark, settling := t.listingMark(in); settling {
		out.Mtimensec = mark
		return 0
	}
	return t.change.timeout()
}

// isACL tells the attributes that are left out, since the mount does not enforce them.
func isACL(name string) bool { return name == acl.AccessName || name == acl.DefaultName }

func (h *handler) xattrs(r *request) ([]snapshot.Xattr, error) {
	if h.state.noXattrs {
		return nil, errNeverAsk
	}
	b, ok := h.bind(r.NodeId)
	if !ok {
		return nil, errStale
	}
	defer b.done()
	if b.Totals().Xattrs != snapshot.XattrsPossible {
		return nil, errUnsupported
	}
	return await(r, b, func(b binding) ([]snapshot.Xattr, error) { return b.Xattrs(b.node) })
}

// admit refuses a version whose root cannot be read, or whose attributes would not show.
func (t *tree) admit(v *version) (root snapshot.Attr, err error) {
	if root, err = statRoot(v); err == nil && t.state.noXattrs && v.Totals().Xattrs == snapshot.XattrsPossible {
		err = errors.New("the version may have extended attributes, which a mount that began in a format without them cannot show; unmount it and mount it again")
	}
	return root, err
}

func (h *handler) getXattr(r *request) error {
	name := r.name(inHeaderSize + 8)
	if isACL(name) && !h.state.noXattrs {
		return errUnsupported
	}
	xattrs, err := h.xattrs(r)
	if err != nil {
		return err
	}
	for _, xattr := range xattrs {
		if xattr.Name == name {
			return replyWithXattr(r, xattr.Value)
		}
	}
	return errNoXattr
}

func (h *handler) listXattrs(r *request) error {
	xattrs, err := h.xattrs(r)
	if err != nil {
		return err
	}
	var names []byte
	for _, xattr := range xattrs {
		if !isACL(xattr.Name) && (!strings.HasPrefix(xattr.Name, "trusted.") || r.byRoot()) {
			names = append(append(names, xattr.Name...), 0)
		}
	}
	return replyWithXattr(r, names)
}

// replyWithXattr gives only the size to a caller that has offered no room.
func replyWithXattr(r *request, value []byte) error {
	switch room := int(native.Uint32(r.in[inHeaderSize:])); {
	case room == 0:
		replyWith[fuse.GetXAttrOut](r).Size = uint32(len(value))
	case room < len(value):
		return errNoRoom
	default:
		copy(r.reserve(len(value)), value)
	}
	return nil
}
