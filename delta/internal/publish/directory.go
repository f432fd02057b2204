package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/dirlock"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// Directory is a mirror on a local filesystem. All that it writes gets the access of its root.
type Directory struct {
	root string
	// ready has a function for each subdirectory, which prepares it once.
	ready sync.Map
	// written counts the bytes of the committed files.
	written atomic.Int64
}

// NewDirectory returns the mirror at root, which need not exist yet.
func NewDirectory(root string) *Directory { return &Directory{root: root} }

func (d *Directory) String() string { return d.root }

// Directory returns the mirror's path, or "" if it lies elsewhere. Only a format with
// the AnyStore trait is given such a mirror.
func (r Request) Directory() string {
	if dir, ok := r.Mirror.(*Directory); ok {
		return dir.root
	}
	return ""
}

// Lock implements [Mirror].
func (d *Directory) Lock(ctx context.Context) (io.Closer, error) {
	_, errExisting := os.Lstat(d.root)
	if err := os.MkdirAll(d.root, 0o777); err != nil {
		return nil, err
	}
	lock, err := dirlock.Exclusive(ctx, d.root)
	if errors.Is(err, dirlock.ErrBusy) {
		return nil, fmt.Errorf("%s: %w", d, err)
	} else if err != nil {
		return nil, err
	}
	durable.RemoveLeftovers(d.root)
	return directoryLock{lock, d.root, errExisting != nil}, nil
}

type directoryLock struct {
	dirlock.Held
	root    string
	created bool
}

func (l directoryLock) Close() error {
	if l.created {
		_ = unix.Rmdir(l.root) // It is empty only after a failure.
	}
	return l.Held.Close()
}

// Uninterrupted returns the context in which to replace files in place. An interrupt must
// not leave those of a directory out of step, but need not wait for a bucket.
func Uninterrupted(ctx context.Context, mirror Mirror) context.Context {
	if _, local := mirror.(*Directory); local {
		return context.WithoutCancel(ctx)
	}
	return ctx
}

// prepare gives a subdirectory the mirror's access, and removes what killed runs left in it.
func (d *Directory) prepare(dir string, access durable.Access) error {
	if dir == "." {
		return nil
	}
	once, _ := d.ready.LoadOrStore(dir, sync.OnceValue(func() error {
		path := filepath.Join(d.root, dir)
		durable.RemoveLeftovers(path)
		if err := cmp.Or(d.prepare(filepath.Dir(dir), access), access.MkdirAll(path)); err != nil {
			return err
		}
		_ = access.ApplyTo(path) // It may be a link, or another publisher's.
		return nil
	}))
	return once.(func() error)()
}

// Open implements [Mirror].
func (d *Directory) Open(_ context.Context, name string) (bounded.File, error) {
	file, err := bounded.Open(filepath.Join(d.root, name))
	if errors.Is(err, unix.ENOTDIR) {
		err = fmt.Errorf("%s: %w", Locate(d, name), fs.ErrNotExist)
	}
	return file, err
}

// List implements [Mirror].
func (d *Directory) List(_ context.Context, dir string) (files []Entry, err error) {
	entries, err := os.ReadDir(filepath.Join(d.root, dir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && !info.IsDir() && !durable.IsTemp(entry.Name()) {
			files = append(files, Entry{Name: path.Join(dir, entry.Name()), Size: info.Size()})
		}
	}
	return files, err
}

type localDraft struct {
	*durable.File
	path   string
	mirror *Directory
}

// maxCached is how much of what one run writes stays in the page cache. More would push out
// the source and what the web server needs, and new pages cost more than reused ones.
const maxCached = 128 << 20

func (d localDraft) Content() *os.File { return d.File.File }

func (d localDraft) Commit(context.Context) error {
	if info, err := d.Stat(); err == nil && d.mirror.written.Add(info.Size())-info.Size() > maxCached {
		if err := d.Sync(); err != nil { // Only clean pages can be dropped.
			d.Discard()
			return durable.UnderFinalName(err, d.path)
		}
		_ = unix.Fadvise(int(d.Fd()), 0, 0, unix.FADV_DONTNEED)
	}
	Postdate(d.Name(), d.path)
	return d.File.Commit()
}

// Postdate dates a file at least a second after the one that it is to replace. Web servers
// and rsync take two files of one size and second for the same.
func Postdate(path, replaced string) {
	old, err := os.Stat(replaced)
	if err != nil {
		return
	}
	if info, err := os.Stat(path); err == nil && info.ModTime().Unix() <= old.ModTime().Unix() {
		_ = os.Chtimes(path, time.Time{}, old.ModTime().Truncate(time.Second).Add(time.Second))
	}
}

// Create implements [Mirror].
func (d *Directory) Create(name string) (Draft, error) {
	access, err := durable.AccessOf(d.root)
	if err == nil {
		err = d.prepare(filepath.Dir(name), access)
	}
	if err != nil {
		return nil, err
	}
	path := filepath.Join(d.root, name)
	file, err := access.Create(path)
	return localDraft{file, path, d}, err
}

// Remove implements [Mirror].
func (d *Directory) Remove(_ context.Context, name string) error {
	path, remove := filepath.Join(d.root, name), unix.Unlink
	if strings.HasSuffix(name, "/") {
		durable.RemoveLeftovers(path)
		remove = unix.Rmdir
	}
	if err := remove(path); !slices.Contains([]error{nil, unix.ENOENT, unix.ENOTDIR, unix.EISDIR, unix.ENOTEMPTY}, err) {
		return &fs.PathError{Op: "remove", Path: path, Err: err}
	}
	return nil
}
