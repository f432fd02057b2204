package fusefs

import (
	"errors"
	"io"
	"math"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

// forever is the cache timeout outside a switch.
const forever = 365 * 24 * time.Hour

const blockSize = 4096

// handler answers the kernel. What it leaves to the default gets ENOSYS, which for
// open, opendir and flush tells the kernel to stop asking.
type handler struct {
	fuse.RawFileSystem
	*tree
	kernel  *fuse.Server
	pusher  pusher
	onError func(error)
}

var _ fuse.RawFileSystem = (*handler)(nil)

func newHandler(t *tree, onError func(error)) *handler {
	return &handler{RawFileSystem: fuse.NewDefaultRawFileSystem(), tree: t, onError: onError}
}

func (h *handler) Init(kernel *fuse.Server) { h.kernel = kernel }

func (h *handler) Forget(id, lookups uint64) { h.forget(id, lookups) }

func (h *handler) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

func (h *handler) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.ENOSYS
}

func (h *handler) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

// errUnknownInode is for an id that the kernel should not have.
var errUnknownInode = errors.New("unknown inode")

// status is the one place where errors become errno values.
func (h *handler) status(err error) fuse.Status {
	switch {
	case err == nil:
		return fuse.OK
	case errors.Is(err, errKilled):
		return fuse.EINTR
	case errors.Is(err, errUnknownInode):
		return statusStale
	}
	h.onError(err)
	return fuse.EIO
}

func (h *handler) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	h.requests.Add(1)
	h.mu.Lock()
	defer h.mu.Unlock()
	inode := h.held[in.NodeId]
	if inode == nil {
		return statusStale
	}
	out.SetTimeout(h.fillAttr(inode, &out.Attr))
	return fuse.OK
}

// fillAttr describes in, and returns how long that may be cached. The caller has mu.
func (t *tree) fillAttr(in *inode, out *fuse.Attr) time.Duration {
	a := &in.attr
	mtime := uint64(a.Mtime)
	*out = fuse.Attr{
		Ino: in.id, Size: uint64(a.Size), Mode: uint32(a.Mode), Nlink: a.Nlink, Rdev: a.Rdev,
		Owner: fuse.Owner{Uid: a.UID, Gid: a.GID}, Atime: mtime, Mtime: mtime, Ctime: mtime,
		Blksize: blockSize,
	}
	if a.Mode.Type() == snapshot.TypeRegular {
		out.Blocks = uint64(max(a.Size-a.Sparse, 0)+511) / 512
	}
	if !in.isDir() {
		return forever // Only a directory's attributes change under one inode.
	}
	if mark, settling := t.change.listingMark(in); settling {
		out.Mtimensec = mark
		return 0
	}
	return t.change.timeout()
}

func (h *handler) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	h.requests.Add(1)
	file, ok := h.bind(in.NodeId)
	if !ok {
		return nil, statusStale
	}
	defer file.done()
	buf = buf[:min(len(buf), int(in.Size))]
	off := int64(min(in.Offset, math.MaxInt64))
	var data []byte
	var err error
	if file.mayWait() {
		// The kernel's buffer is reused once this returns, which may be before the read does.
		size := len(buf)
		data, err = await(caller{cancel, in.Pid}, file.version, func() ([]byte, error) {
			return file.read(make([]byte, size), off)
		})
	} else {
		data, err = file.read(buf, off)
	}
	if err != nil {
		return nil, h.status(err)
	}
	if off == 0 {
		h.pushAfterRead(file.inode)
	}
	return fuse.ReadResultData(data), fuse.OK
}

func (b binding) read(buf []byte, off int64) ([]byte, error) {
	n, err := b.ReadAt(b.node, buf, off)
	// A wrapped EOF is a cut image or connection. Passing it on as a short read
	// would have the kernel shorten the file.
	if err == io.EOF { //nolint:errorlint // Only the bare value means the end of the file.
		err = nil
	}
	if err == nil && off == 0 && int64(n) == b.size && n <= maxDigested {
		b.inode.digest.Store(digestOf(buf[:n]))
	}
	return buf[:n], err
}

func (h *handler) Readlink(cancel <-chan struct{}, header *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := ask(h, cancel, header, snapshot.Snapshot.Readlink)
	return []byte(target), h.status(err)
}

func (h *handler) GetXAttr(cancel <-chan struct{}, header *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	xattrs, err := ask(h, cancel, header, snapshot.Snapshot.Xattrs)
	if err != nil {
		return 0, h.status(err)
	}
	for _, xattr := range xattrs {
		if xattr.Name == name {
			return copyXattr(dest, xattr.Value)
		}
	}
	return 0, fuse.ENOATTR
}

func (h *handler) ListXAttr(cancel <-chan struct{}, header *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	xattrs, err := ask(h, cancel, header, snapshot.Snapshot.Xattrs)
	if err != nil {
		return 0, h.status(err)
	}
	var names []byte
	for _, xattr := range xattrs {
		if header.Uid == 0 || !strings.HasPrefix(xattr.Name, "trusted.") {
			names = append(append(names, xattr.Name...), 0)
		}
	}
	return copyXattr(dest, names)
}

func copyXattr(dest, value []byte) (uint32, fuse.Status) {
	if len(value) > len(dest) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(copy(dest, value)), fuse.OK
}

// ask puts a question about a request's inode to its snapshot.
func ask[T any](h *handler, cancel <-chan struct{}, header *fuse.InHeader,
	question func(snapshot.Snapshot, snapshot.Node) (T, error),
) (answer T, err error) {
	h.requests.Add(1)
	b, ok := h.bind(header.NodeId)
	if !ok {
		return answer, errUnknownInode
	}
	defer b.done()
	return await(caller{cancel, header.Pid}, b.version, func() (T, error) { return question(b.Snapshot, b.node) })
}

func (h *handler) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	root, ok := h.bind(fuse.FUSE_ROOT_ID)
	if !ok {
		return statusStale
	}
	defer root.done()
	totals := root.Totals()
	*out = fuse.StatfsOut{
		Blocks: uint64(totals.Bytes+blockSize-1) / blockSize, Files: uint64(totals.Nodes),
		Bsize: blockSize, Frsize: blockSize, NameLen: 255,
	}
	return fuse.OK
}
