package unpack

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/acl"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	// maxPending bounds the entries that wait in memory to be made together.
	maxPending = 1 << 18
	// A worker takes entries in batches, since neighbours share compressed blocks.
	batchFiles = 256
	batchBytes = 1 << 20
	// byPath stands for the descriptor of an entry that is not open.
	byPath = -1
)

// Directory makes the directory dir, and fills it with a tree. Nobody else may be able to
// enter the directory above it. Then no link leads a write elsewhere: each name is created
// exclusively, below directories that this call has made.
//
// Warn hears of what this user or filesystem cannot make: owners, devices and attributes.
// Progress follows the bytes of files; its calls may overlap, and its total may grow. An
// incomplete [snapshot.Streamer] is streamed, and stays incomplete. Nothing is synced.
func Directory(ctx context.Context, tree snapshot.Snapshot, dir string, warn func(message string), progress func(done, total int64)) error {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	root, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	w := &dirWriter{source: &source{Snapshot: tree}, progress: progress, dir: dir, root: int(root.Fd()), uid: uint32(os.Geteuid()), gid: uint32(os.Getegid())}
	// Nothing is handed down from the directory above.
	_, _ = unix.Fremovexattr(w.root, acl.DefaultName), unix.Fremovexattr(w.root, acl.AccessName)
	_, _ = root.Chown(-1, int(w.gid)), root.Chmod(0o700)
	if w.unmasked, err = unmaskedBits(w.root); err != nil {
		return err
	}
	if streamer, ok := tree.(snapshot.Streamer); ok && !streamer.Complete() {
		if w.streamer, err = streamer, streamer.FetchDirectories(ctx); err != nil {
			return err
		}
	}
	links, err := w.createAll(ctx)
	if err != nil {
		return err
	}
	for name, first := range links {
		if err := unix.Linkat(w.root, first, w.root, name, 0); errors.Is(err, unix.ENOENT) {
			w.lost.add(noDevices, &entry{path: name})
		} else if err := cmp.Or((&entry{path: name}).failure(err), ctx.Err()); err != nil {
			return err
		}
	}
	if err := w.finishDirectories(ctx); err != nil {
		return err
	}
	w.lost.report(warn)
	return nil
}

// unmaskedBits returns the permissions that the umask leaves to what is created in a directory.
func unmaskedBits(dir int) (snapshot.Mode, error) {
	var probe unix.Stat_t
	err := cmp.Or(unix.Mkdirat(dir, "probe", 0o777), unix.Fstatat(dir, "probe", &probe, 0), unix.Unlinkat(dir, "probe", unix.AT_REMOVEDIR))
	return snapshot.Mode(probe.Mode & 0o777), err
}

type dirWriter struct {
	*source
	// streamer is nil if the tree is read in place.
	streamer snapshot.Streamer
	dir      string
	root     int
	// uid and gid own what is created, which can have the permissions in unmasked.
	uid, gid uint32
	unmasked snapshot.Mode
	dirs     []*entry
	// files and others wait to be made. The first are the regular ones.
	files, others []*entry

	progress func(done, total int64)
	done     atomic.Int64
	total    int64
}

// createAll leaves the attributes of directories, and the further names of hard links.
func (w *dirWriter) createAll(ctx context.Context) (links map[string]string, err error) {
	// While the walk keeps one processor busy, another makes the directories that it has found.
	found, ahead := make(chan func() error, maxPending), errgroup.Group{}
	ahead.Go(func() (err error) {
		for create := range found {
			if err == nil && ctx.Err() == nil {
				err = create()
			}
		}
		return err
	})
	seen, links, makeAbove := hardLinks{}, map[string]string{}, []func() error{func() error { return nil }}
	err = w.walk(ctx, func(e *entry) error {
		depth := strings.Count(e.path, "/")
		e.makeParent = makeAbove[depth]
		switch first := seen.earlier(e); {
		case first != "":
			links[e.path] = first
		case e.path == ".":
			w.dirs = append(w.dirs, e)
		case e.Mode.Type() == snapshot.TypeDir:
			create := sync.OnceValue(func() error { return w.createDirectory(e) })
			w.dirs, makeAbove = append(w.dirs, e), append(makeAbove[:depth+1], create)
			found <- create
		case e.Mode.Type() == snapshot.TypeRegular:
			w.files, w.total = append(w.files, e), w.total+e.Size-e.Sparse
		default:
			w.others = append(w.others, e)
		}
		if len(w.files)+len(w.others) == maxPending {
			return w.createPending(ctx)
		}
		return nil
	})
	if close(found); err == nil {
		err = w.createPending(ctx)
	}
	return links, cmp.Or(err, ahead.Wait(), ctx.Err())
}

func (w *dirWriter) createDirectory(e *entry) error {
	if err := e.makeParent(); err != nil {
		return err
	}
	return e.failure(unix.Mkdirat(w.root, e.path, w.firstMode(e, 0o700)))
}

// firstMode returns the mode to create e with, which has the owner's bits that filling it needs.
// Where that can be the final one, it saves a call.
func (w *dirWriter) firstMode(e *entry, needed snapshot.Mode) uint32 {
	mode := e.Mode.Perm()
	if e.hasMode = mode&needed == needed && mode&^w.unmasked == 0 && len(e.xattrs) == 0 && e.UID == w.uid && e.GID == w.gid; !e.hasMode {
		mode = needed
	}
	return uint32(mode)
}

// finishDirectories comes last, since filling a directory changes its time. One whose mode or
// owner may forbid entering it is finished after those below it.
func (w *dirWriter) finishDirectories(ctx context.Context) error {
	err := each(ctx, w.dirs, func(_ int, e *entry) error {
		if !e.hasMode {
			return nil
		}
		return w.setAttributes(e, byPath)
	})
	for _, e := range slices.Backward(w.dirs) {
		if err == nil && !e.hasMode {
			err = cmp.Or(e.failure(w.setAttributes(e, byPath)), ctx.Err())
		}
	}
	return err
}

func (w *dirWriter) createPending(ctx context.Context) error {
	files, others := w.files, w.others
	w.files, w.others = nil, nil
	if err := each(ctx, others, func(_ int, e *entry) error { return w.createOther(e) }); err != nil {
		return err
	}
	return w.createFiles(ctx, files)
}

// each shares out entries among the processors.
func each(ctx context.Context, entries []*entry, work func(index int, e *entry) error) error {
	workers, running := errgroup.WithContext(ctx)
	workers.SetLimit(2 * runtime.GOMAXPROCS(0))
	for next := 0; next < len(entries) && running.Err() == nil; {
		start := next
		for size := int64(0); next < min(start+batchFiles, len(entries)) && size < batchBytes; next++ {
			size += entries[next].Size
		}
		batch := entries[start:next]
		workers.Go(func() (err error) {
			for i := 0; err == nil && i < len(batch); i++ {
				err = batch[i].failure(work(start+i, batch[i]))
			}
			return err
		})
	}
	return cmp.Or(workers.Wait(), ctx.Err())
}

const noDevices = "this user cannot make devices, so they are left out"

func (w *dirWriter) createOther(e *entry) (err error) {
	if err := e.makeParent(); err != nil {
		return err
	}
	if e.Mode.Type() == snapshot.TypeSymlink {
		var target string
		if target, err = w.Readlink(e.node); err == nil {
			err = unix.Symlinkat(target, w.root, e.path)
		}
	} else if err = unix.Mknodat(w.root, e.path, uint32(e.Mode.Type())|0o600, int(e.Rdev)); errors.Is(err, unix.EPERM) {
		w.lost.add(noDevices, e)
		return nil
	}
	if err != nil {
		return err
	}
	return w.setAttributes(e, byPath)
}

// partial is a regular file whose parts come in any order.
type partial struct {
	sync.Mutex
	created bool
	written int64
}

func (w *dirWriter) createFiles(ctx context.Context, files []*entry) (err error) {
	partials := make([]partial, len(files))
	if w.streamer != nil {
		nodes := make([]snapshot.Node, len(files))
		for i, e := range files {
			nodes[i] = e.node
		}
		err = w.streamer.Stream(ctx, nodes, func(i int, off int64, data []byte) error {
			return cmp.Or(files[i].failure(w.write(files[i], &partials[i], off, data)), ctx.Err())
		})
	} else {
		err = each(ctx, files, func(i int, e *entry) error {
			return w.readData(ctx, e, func(off int64, data []byte) error { return w.write(e, &partials[i], off, data) })
		})
	}
	if err != nil {
		return err
	}
	// What is left is empty, or has holes.
	return each(ctx, files, func(i int, e *entry) error {
		if p := &partials[i]; !p.created || p.written < e.Size {
			return w.write(e, p, e.Size, nil)
		}
		return nil
	})
}

// write adds a part to a file. The last part, or an empty one, finishes it. A file is open
// only meanwhile, since any number may be unfinished.
func (w *dirWriter) write(e *entry, p *partial, off int64, data []byte) (err error) {
	if err := e.makeParent(); err != nil {
		return err
	}
	p.Lock()
	defer p.Unlock()
	flags := unix.O_WRONLY | unix.O_NOFOLLOW | unix.O_CLOEXEC
	if !p.created {
		flags |= unix.O_CREAT | unix.O_EXCL
	}
	fd, err := unix.Openat(w.root, e.path, flags, w.firstMode(e, 0o600)) // An os.File would cost three more calls.
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, unix.Close(fd)) }()
	for done := 0; done < len(data); {
		n, err := unix.Pwrite(fd, data[done:], off+int64(done))
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		done += max(n, 0)
	}
	w.progress(w.done.Add(int64(len(data))), w.total)
	if p.created, p.written = true, p.written+int64(len(data)); p.written < e.Size {
		if len(data) > 0 {
			return nil
		}
		if err := unix.Ftruncate(fd, e.Size); err != nil {
			return err
		}
	}
	return w.setAttributes(e, fd)
}

// setAttributes sets the owner first, since that clears setuid bits and capabilities.
// The entry is open as fd, unless that is byPath.
func (w *dirWriter) setAttributes(e *entry, fd int) error {
	plain, keepsGroup := snapshot.PlainMode(e.Attr, e.xattrs), true
	if (e.UID != w.uid || e.GID != w.gid) && w.chown(e, e.UID, e.GID) != nil {
		w.lost.add("this user cannot give files to their owners, and keeps them", e)
		e.Mode, plain = e.Mode&^(unix.S_ISUID|unix.S_ISGID), plain&^(unix.S_ISUID|unix.S_ISGID)
		if keepsGroup = e.GID == w.gid || w.chown(e, w.uid, e.GID) == nil; !keepsGroup {
			both := plain >> 3 & plain & 0o7 // The group's bits would be for other people.
			e.Mode = plain&^0o077 | both*0o011
		}
	}
	for _, xattr := range e.xattrs {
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
	when, _ := unix.TimeToTimespec(time.Unix(e.Mtime, 0))
	times, mode := []unix.Timespec{when, when}, uint32(e.Mode.Perm())
	if fd != byPath && e.hasMode {
		return futimens(fd, times)
	} else if fd != byPath {
		return cmp.Or(unix.Fchmod(fd, mode), futimens(fd, times))
	}
	// The mode comes last, since it may forbid looking up ".".
	if err := unix.UtimesNanoAt(w.root, e.path, times, unix.AT_SYMLINK_NOFOLLOW); err != nil || e.hasMode || e.Mode.Type() == snapshot.TypeSymlink {
		return err
	}
	return unix.Fchmodat(w.root, e.path, mode, 0)
}

// futimens needs no path. Package unix goes through /proc for that.
func futimens(fd int, times []unix.Timespec) error {
	if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(fd), 0, uintptr(unsafe.Pointer(&times[0])), 0, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

// chown refuses the number that would mean no change.
func (w *dirWriter) chown(e *entry, uid, gid uint32) error {
	if max(uid, gid) == 1<<32-1 {
		return fs.ErrInvalid
	}
	return unix.Fchownat(w.root, e.path, int(uid), int(gid), unix.AT_SYMLINK_NOFOLLOW)
}
