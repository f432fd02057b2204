package unpack

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/snapshot"
)

// A worker takes files in batches, since neighbours share compressed blocks.
const (
	batchFiles = 256
	batchBytes = 1 << 20
)

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// Directory makes the directory dir, and fills it with a tree. Nobody else may be able to
// enter the directory above it. Then no link leads a write elsewhere: each name is created
// exclusively, below directories that this call has made.
//
// Warn hears of what this user or filesystem cannot make: owners, devices and attributes.
// Nothing is synced.
func Directory(ctx context.Context, tree snapshot.Snapshot, dir string, warn func(message string)) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	root, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	w := &dirWriter{tree: tree, dir: dir, root: int(root.Fd()), uid: uint32(os.Geteuid()), gid: uint32(os.Getegid())}
	// Nothing is handed down from the directory above.
	_, _ = unix.Fremovexattr(w.root, acl.DefaultName), unix.Fremovexattr(w.root, acl.AccessName)
	_, _ = root.Chown(-1, int(w.gid)), root.Chmod(0o700)
	dirs, links, err := w.createAll(ctx)
	if err != nil {
		return err
	}
	for name, first := range links {
		if err := unix.Linkat(w.root, first, w.root, name, 0); errors.Is(err, unix.ENOENT) {
			w.lost.add(noDevices, entry{path: name})
		} else if err != nil {
			return entry{path: name}.failure(err)
		}
	}
	// A directory's mode may forbid filling it, and filling it changes its time.
	for _, e := range slices.Backward(dirs) {
		if err := cmp.Or(ctx.Err(), e.failure(w.setAttributes(e))); err != nil {
			return err
		}
	}
	w.lost.report(warn)
	return nil
}

type dirWriter struct {
	tree snapshot.Snapshot
	dir  string
	root int
	// uid and gid own what is created.
	uid, gid uint32
	lost     losses
}

// createAll leaves the attributes of directories, and the further names of hard links.
func (w *dirWriter) createAll(ctx context.Context) (dirs []entry, links map[string]string, err error) {
	workers, ctx := errgroup.WithContext(ctx)
	workers.SetLimit(2 * runtime.GOMAXPROCS(0))
	var batch []entry
	var size int64
	flush := func() {
		leaves := batch
		batch, size = nil, 0
		workers.Go(func() error { return w.createLeaves(ctx, leaves) })
	}
	seen, links := hardLinks{}, map[string]string{}
	err = walk(w.tree, func(e entry) error {
		switch first := seen.earlier(e); {
		case first != "":
			links[e.path] = first
		case e.Mode.Type() != snapshot.TypeDir:
			if batch, size = append(batch, e), size+e.Size; len(batch) == batchFiles || size >= batchBytes {
				flush()
			}
		case e.path == ".":
			dirs = append(dirs, e)
		default:
			dirs = append(dirs, e)
			return cmp.Or(ctx.Err(), e.failure(unix.Mkdirat(w.root, e.path, 0o700)))
		}
		return ctx.Err()
	})
	if err == nil {
		flush()
	}
	return dirs, links, cmp.Or(workers.Wait(), err)
}

// walk visits a tree, and refuses a name that is not a plain one.
func walk(tree snapshot.Snapshot, visit func(entry) error) error {
	return snapshot.Walk(plainNames{tree}, tree.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) error {
		return visit(entry{name, node, attr})
	})
}

type plainNames struct{ snapshot.Snapshot }

func (p plainNames) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	entries, err := p.Snapshot.ReadDir(dir)
	for i, e := range entries {
		if e.Name == "." || e.Name == ".." || e.Name == "" || strings.ContainsAny(e.Name, "/\x00") || i > 0 && e.Name <= entries[i-1].Name {
			return nil, entry{path: e.Name}.failure(errors.New("the name is invalid or repeated"))
		}
	}
	return entries, err
}

const noDevices = "this user cannot make devices, so they are left out"

func (w *dirWriter) createLeaves(ctx context.Context, leaves []entry) error {
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	for _, e := range leaves {
		var err error
		switch e.Mode.Type() {
		case snapshot.TypeRegular:
			err = w.createFile(ctx, e, buffer[:])
		case snapshot.TypeSymlink:
			var target string
			if target, err = w.tree.Readlink(e.node); err == nil {
				err = unix.Symlinkat(target, w.root, e.path)
			}
		default:
			if err = unix.Mknodat(w.root, e.path, uint32(e.Mode.Type())|0o600, int(e.Rdev)); errors.Is(err, unix.EPERM) {
				w.lost.add(noDevices, e)
				continue
			}
		}
		if err == nil {
			err = w.setAttributes(e)
		}
		if err != nil {
			return e.failure(err)
		}
	}
	return nil
}

// descriptor writes to a file without the runtime's poller, which costs two calls for each.
type descriptor int

func (fd descriptor) WriteAt(p []byte, off int64) (n int, err error) {
	for n < len(p) {
		count, err := unix.Pwrite(int(fd), p[n:], off+int64(n))
		if err != nil && !errors.Is(err, unix.EINTR) {
			return n, err
		}
		n += max(count, 0)
	}
	return n, nil
}

func (w *dirWriter) createFile(ctx context.Context, e entry, buffer []byte) (err error) {
	fd, err := unix.Openat(w.root, e.path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, unix.Close(fd)) }()
	holes, ok := w.tree.(snapshot.HoleFinder)
	if !ok || e.Sparse == 0 {
		return copyRange(ctx, io.NewOffsetWriter(descriptor(fd), 0), w.tree, e.node, 0, e.Size, buffer)
	}
	for start, end := int64(0), int64(0); err == nil; {
		if start, end, err = holes.NextData(e.node, end); errors.Is(err, io.EOF) {
			return unix.Ftruncate(fd, e.Size)
		} else if err == nil {
			err = copyRange(ctx, io.NewOffsetWriter(descriptor(fd), start), w.tree, e.node, start, end, buffer)
		}
	}
	return err
}

// setAttributes sets the owner first, since that clears setuid bits and capabilities.
func (w *dirWriter) setAttributes(e entry) error {
	xattrs, err := w.tree.Xattrs(e.node)
	if err != nil {
		return err
	}
	plain, keepsGroup := snapshot.PlainMode(e.Attr, xattrs), true
	if (e.UID != w.uid || e.GID != w.gid) && w.chown(e, e.UID, e.GID) != nil {
		w.lost.add("this user cannot give files to their owners, and keeps them", e)
		e.Mode, plain = e.Mode&^(unix.S_ISUID|unix.S_ISGID), plain&^(unix.S_ISUID|unix.S_ISGID)
		if keepsGroup = e.GID == w.gid || w.chown(e, w.uid, e.GID) == nil; !keepsGroup {
			both := plain >> 3 & plain & 0o7 // The group's bits would be for other people.
			e.Mode = plain&^0o077 | both*0o011
		}
	}
	for _, xattr := range xattrs {
		if !keepsGroup && (xattr.Name == acl.AccessName || xattr.Name == acl.DefaultName) {
			continue
		}
		switch err := unix.Lsetxattr(w.dir+"/"+e.path, xattr.Name, xattr.Value, 0); {
		case errors.Is(err, unix.EDQUOT):
			return err
		case err != nil && xattr.Name == acl.AccessName:
			w.lost.add("ACLs cannot be set here, so modes are narrowed", e)
			e.Mode = plain
		case err != nil:
			w.lost.add("extended attributes are left out ("+err.Error()+")", e)
		}
	}
	if e.Mode.Type() != snapshot.TypeSymlink {
		if err := unix.Fchmodat(w.root, e.path, uint32(e.Mode.Perm()), 0); err != nil {
			return err
		}
	}
	when, _ := unix.TimeToTimespec(time.Unix(e.Mtime, 0))
	if e.path == "." { // Its new mode may forbid looking up ".".
		return unix.UtimesNano(w.dir, []unix.Timespec{when, when})
	}
	return unix.UtimesNanoAt(w.root, e.path, []unix.Timespec{when, when}, unix.AT_SYMLINK_NOFOLLOW)
}

// chown refuses the number that would mean no change.
func (w *dirWriter) chown(e entry, uid, gid uint32) error {
	if max(uid, gid) == 1<<32-1 {
		return fs.ErrInvalid
	}
	return unix.Fchownat(w.root, e.path, int(uid), int(gid), unix.AT_SYMLINK_NOFOLLOW)
}
