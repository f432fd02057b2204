package engine

import (
	"errors"
	"io"
	"math"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/snapshot"
)

// forever is the cache timeout outside a switch.
const forever = 365 * 24 * time.Hour

const blockSize, smallRead = 4096, 32 << 10

// handler answers the kernel.
type handler struct {
	*tree
	lanes   *[laneCount]lane
	pusher  pusher
	scanner scanner
	onError func(error)
	// running has the goroutines that use the tree and the lanes.
	running sync.WaitGroup
}

func (h *handler) handle(r *request) fuse.Status {
	var answer func(*handler, *request) error
	switch opcode(r.Opcode) {
	case opLookup:
		answer = (*handler).lookup
	case opGetAttr:
		answer = (*handler).getAttr
	case opReadDir, opReadDirPlus:
		answer = (*handler).readDir
	case opRead:
		answer = (*handler).read
	case opReadlink:
		answer = (*handler).readlink
	case opLseek:
		answer = (*handler).seek
	case opGetXattr:
		answer = (*handler).getXattr
	case opListXattr:
		answer = (*handler).listXattrs
	case opStatFs:
		return h.status(h.statFs(r))
	case opRelease, opReleaseDir:
		return fuse.OK
	case opIoctl:
		return fuse.Status(unix.ENOTTY)
	default:
		return fuse.ENOSYS // For open, opendir and flush, this tells the kernel to stop asking.
	}
	h.state.requests.Add(1)
	return h.status(answer(h, r))
}

// refusal is an errno that is the right answer to a request, and no sign of trouble.
type refusal unix.Errno

func (r refusal) Error() string { return unix.Errno(r).Error() }

const (
	errMissing = refusal(unix.ENOENT)
	// errStale is for a node id or offset that is not ours, and makes a path walk start again.
	errStale   = refusal(unix.ESTALE)
	errKilled  = refusal(unix.EINTR)
	errDenied  = refusal(unix.EACCES)
	errNoXattr = refusal(unix.ENODATA)
	errNoRoom  = refusal(unix.ERANGE)
	errNoData  = refusal(unix.ENXIO)
	// After errUnsupported, programs such as ls ask no further file. After errNeverAsk, the
	// kernel itself gives them that answer.
	errUnsupported = refusal(unix.EOPNOTSUPP)
	errNeverAsk    = refusal(unix.ENOSYS)
)

// status is the one place where errors become errno values.
func (h *handler) status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if errno, ok := errors.AsType[refusal](err); ok {
		return fuse.Status(errno)
	}
	h.onError(err)
	return fuse.EIO
}

func (h *handler) handleForget(r *request) {
	if opcode(r.Opcode) == opForget {
		h.forget(r.NodeId, view[fuse.ForgetIn](r.in).Nlookup)
		return
	}
	for pairs := r.in[inHeaderSize+8 : r.Length]; len(pairs) >= 16; pairs = pairs[16:] {
		h.forget(native.Uint64(pairs), native.Uint64(pairs[8:]))
	}
}

func (h *handler) read(r *request) error {
	file, ok := h.bind(r.NodeId)
	if !ok {
		return errStale
	}
	defer file.done()
	in := view[fuse.ReadIn](r.in)
	off, size := int64(min(in.Offset, math.MaxInt64)), int(min(in.Size, maxRead))
	// A program waits for each small read, so a second listener would only have to be woken.
	if r.shareQueue(); size > smallRead {
		r.mayTakeLong()
	}
	data, err := askCached(file, func(b binding) ([]byte, error) { return b.read(r.reserve(size), off) })
	if r.reserve(len(data)); err == errNotHere { //nolint:errorlint // It is never wrapped.
		// The reply's buffer is reused once this returns, which may be before the read does.
		data, err = awaitNetwork(r, file, func(b binding) ([]byte, error) { return b.read(make([]byte, size), off) })
		copy(r.reserve(len(data)), data)
	}
	if err == nil && off == 0 {
		h.pushAfterRead(r, file.inode)
	}
	return err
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

func (h *handler) readlink(r *request) error {
	target, err := ask(h, r, func(b binding) (string, error) { return b.Readlink(b.node) })
	copy(r.reserve(len(target)), target)
	return err
}

// seek answers SEEK_DATA and SEEK_HOLE; the kernel handles the other kinds itself.
func (h *handler) seek(r *request) error {
	in := *view[fuse.LseekIn](r.in)
	found, err := ask(h, r, func(b binding) (int64, error) { return b.seek(int64(in.Offset), in.Whence == unix.SEEK_HOLE) })
	replyWith[fuse.LseekOut](r).Offset = uint64(found)
	return err
}

func (b binding) seek(off int64, toHole bool) (int64, error) {
	if off < 0 || off >= b.size {
		return 0, errNoData
	}
	start, end := off, b.size
	if b.sparse > 0 {
		var err error
		if start, end, err = snapshot.NextData(b.Snapshot, b.node, off, b.size); err != nil {
			return 0, err
		}
	}
	switch {
	case toHole && start > off:
		return off, nil
	case toHole:
		return end, nil
	case start >= b.size:
		return 0, errNoData
	}
	return start, nil
}

// ask puts a question about a request's inode to its snapshot.
func ask[T any](h *handler, r *request, question func(binding) (T, error)) (answer T, err error) {
	b, ok := h.bind(r.NodeId)
	if !ok {
		return answer, errStale
	}
	defer b.done()
	return await(r, b, question)
}

func (h *handler) statFs(r *request) error {
	root, ok := h.bind(fuse.FUSE_ROOT_ID)
	if !ok {
		return errStale
	}
	defer root.done()
	totals := root.Totals()
	*replyWith[fuse.StatfsOut](r) = fuse.StatfsOut{
		Blocks: uint64(totals.Bytes+blockSize-1) / blockSize, Files: uint64(totals.Nodes),
		Bsize: blockSize, Frsize: blockSize, NameLen: 255,
	}
	return nil
}
