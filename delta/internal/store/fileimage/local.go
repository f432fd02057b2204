package fileimage

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot"
)

// Link makes dir a generation that reads a local image where it lies, unchecked.
// It opens only as long as LocalID gives the file the same ID.
func Link(dir, path, id string) error {
	d := directory(dir)
	if err := d.remove(recordFile, cache.ImageFile); err != nil {
		return err
	}
	if err := os.Symlink(path, d.image()); err != nil {
		return err
	}
	return d.writeRecord(record{Spec: Spec{File: path, Validator: id}, Kind: kindLocal})
}

// LocalID changes when a local image is written or replaced.
func LocalID(path string, info fs.FileInfo) string {
	var inode uint64
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		inode = stat.Ino
	}
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%s %d %d %d", path, inode, info.Size(), info.ModTime().UnixNano())))
}

// localFile reads an image where it lies. Nothing vouches for its bytes, so every read
// fails once something has written into it. Replacing or removing it does no harm.
type localFile struct {
	*os.File
	fd      int
	name    string
	opened  unix.Stat_t
	trouble func(err error, stale bool)

	// writes is an inotify descriptor, or -1. It shows a write that kept the size, and after
	// which the mtime was set back, as cp -p does. mu orders the reading of its events.
	writes      int
	mu          sync.Mutex
	overwritten atomic.Bool
}

// openLocalFile opens the file of rec through path, and notes its size in rec.
func openLocalFile(path string, rec *record, trouble func(error, bool)) (*localFile, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	l := &localFile{File: file, fd: int(file.Fd()), name: rec.File, trouble: trouble}
	l.writes, _ = unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	_, _ = unix.InotifyAddWatch(l.writes, fmt.Sprint("/proc/self/fd/", l.fd), unix.IN_MODIFY)
	info, err := file.Stat()
	if err == nil {
		l.overwritten.Store(LocalID(rec.File, info) != rec.Validator)
		err = unix.Fstat(l.fd, &l.opened)
	}
	if err == nil {
		rec.Size, err = file.Seek(0, io.SeekEnd) // Unlike Stat, this gives the size of a block device too.
	}
	if err != nil {
		_ = l.Close()
		return nil, err
	}
	return l, nil
}

func (i *Image) openLocal() (err error) {
	if i.local, err = openLocalFile(cmp.Or(i.env.LocalPath, i.record.File), &i.record, i.env.Trouble); err != nil {
		return err
	}
	switch {
	case !i.local.overwritten.Load():
		err = i.openTree(i.local, i.local)
	case i.env.LocalPath != "": // A mount has to go on until a sync has switched it.
		i.ReaderAt, i.closer, i.tree = i.local, i.local, overwrittenTree{i.local}
	default:
		_ = i.local.Close()
		err = fmt.Errorf("%s has changed, and a local image is not copied into the cache", i.record.File)
	}
	i.view = i.tree
	return err
}

// failure also asks for a sync.
func (l *localFile) failure() error {
	err := fmt.Errorf("%s was overwritten while it was in use; to update an image, rename the new one over it", l.name)
	l.trouble(err, true)
	return err
}

// ReadAt looks after it has read, since a write sets the file's times before its bytes.
func (l *localFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := l.File.ReadAt(p, off)
	if l.isOverwritten() {
		return 0, l.failure()
	}
	return n, err
}

func (l *localFile) isOverwritten() bool {
	var now unix.Stat_t
	// The times of a device's node say nothing of its content.
	if l.opened.Mode&unix.S_IFMT != unix.S_IFREG || unix.Fstat(l.fd, &now) != nil {
		return l.overwritten.Load()
	}
	if now.Size != l.opened.Size || now.Mtim != l.opened.Mtim {
		l.overwritten.Store(true)
	} else if now.Ctim != l.opened.Ctim {
		l.mu.Lock()
		defer l.mu.Unlock()
		var event [unix.SizeofInotifyEvent]byte
		if n, _ := unix.Read(l.writes, event[:]); n > 0 {
			l.overwritten.Store(true)
		}
	}
	return l.overwritten.Load()
}

func (l *localFile) Close() error {
	_ = unix.Close(l.writes)
	return l.File.Close()
}

// overwrittenTree stands in for the tree that a local image had.
type overwrittenTree struct{ file *localFile }

func (overwrittenTree) Root() snapshot.Node     { return 0 }
func (overwrittenTree) Totals() snapshot.Totals { return snapshot.Totals{} }
func (t overwrittenTree) Stat(snapshot.Node) (snapshot.Attr, error) {
	return snapshot.Attr{}, t.file.failure()
}
func (t overwrittenTree) Lookup(snapshot.Node, string) (snapshot.Node, error) {
	return 0, t.file.failure()
}
func (t overwrittenTree) ReadDir(snapshot.Node) ([]snapshot.Entry, error) {
	return nil, t.file.failure()
}
func (t overwrittenTree) ReadAt(snapshot.Node, []byte, int64) (int, error) {
	return 0, t.file.failure()
}
func (t overwrittenTree) Readlink(snapshot.Node) (string, error) { return "", t.file.failure() }
func (t overwrittenTree) Xattrs(snapshot.Node) ([]snapshot.Xattr, error) {
	return nil, t.file.failure()
}

func (t overwrittenTree) Extents(snapshot.Node) ([]byterange.Range, error) {
	return nil, t.file.failure()
}

func (overwrittenTree) DropCaches() {}
