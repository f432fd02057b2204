package durable

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/dirlock"
)

// WorkDir is a private, hidden directory beside an output, in which that is made. It has the
// same name each time, so the next run finds what a killed one left.
type WorkDir struct{ *os.File }

// LockWorkDir makes the output's work directory if need be, and locks it until it is closed.
func (o Output) LockWorkDir() (WorkDir, error) {
	name := fmt.Sprintf("%s.deltafs-part-%.8x", dirOf(o.Path), sha256.Sum256([]byte(filepath.Base(o.Path))))
	if err := os.Mkdir(name, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return WorkDir{}, fmt.Errorf("%s: %w", o.Path, errors.Unwrap(err))
	}
	dir, err := os.OpenFile(name, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return WorkDir{}, err
	}
	own, errOwn := AccessOf(name)
	above, errAbove := AccessOf(dirOf(o.Path)) // Some filesystems give every file one owner.
	if err = errors.Join(errOwn, errAbove); err == nil && int(own.uid) != os.Geteuid() && own.uid != above.uid {
		err = fmt.Errorf("%s belongs to another user", name)
	} else if errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
		err = fmt.Errorf("%s: another deltafs is writing it", o.Path)
	}
	if err != nil {
		_ = dir.Close()
		return WorkDir{}, err
	}
	return WorkDir{dir}, nil
}

// SyncAround runs write, and flushes the directory's filesystem. It flushes meanwhile too, so
// that little is left for the end.
func (w WorkDir) SyncAround(write func() error) error {
	const pause = 500 * time.Millisecond
	written := make(chan error, 1)
	go func() { written <- write() }()
	var failure error
	for ended := false; !ended; {
		select {
		case err := <-written:
			if ended = true; err != nil {
				return err
			}
		case <-time.After(pause):
		}
		failure = cmp.Or(failure, pathError("sync", w.Name(), unix.Syncfs(int(w.Fd()))))
	}
	return failure
}

// Close removes the directory if it is empty, and unlocks it.
func (w WorkDir) Close() error {
	_ = os.Remove(w.Name())
	return dirlock.Held{File: w.File}.Close()
}

// Clear removes all that the directory holds, read-only directories too.
func (w WorkDir) Clear() error {
	root, err := os.OpenRoot(w.Name())
	if err != nil {
		return err
	}
	defer root.Close()
	entries, err := os.ReadDir(w.Name())
	for _, entry := range entries {
		if root.RemoveAll(entry.Name()) == nil {
			continue
		}
		_ = filepath.WalkDir(w.Name(), func(path string, entry fs.DirEntry, _ error) error {
			if name, err := filepath.Rel(w.Name(), path); err == nil && entry != nil && entry.IsDir() {
				_ = root.Chmod(name, 0o700)
			}
			return nil
		})
		err = errors.Join(err, root.RemoveAll(entry.Name()))
	}
	return err
}
