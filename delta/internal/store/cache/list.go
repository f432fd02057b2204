package cache

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/base/dirlock"
)

// ErrNoCache reports a directory that holds no repository.
var ErrNoCache = errors.New("not a cache of deltafs")

// Repository is one repository's part of a cache directory, as seen without opening it.
type Repository struct {
	Dir   string
	State State
	// Unreadable, if not nil, says why State is empty.
	Unreadable error
	// Changed is when a process last wrote the state, as every sync does.
	Changed time.Time
}

// InUse reports whether a process has the repository open.
func (r Repository) InUse() bool {
	lock, err := tryLock(r.Dir, unix.LOCK_SH)
	if err == nil {
		_ = lock.Close()
	}
	return errors.Is(err, ErrLocked)
}

// List describes the repositories in a cache directory, and changes nothing.
func List(dir string) ([]Repository, error) {
	slots, err := slotsIn(dir)
	var repositories []Repository
	for _, slot := range slots {
		r := Repository{Dir: slot}
		r.State, r.Unreadable = readState(slot)
		if info, err := os.Stat(slot); err == nil {
			r.Changed = info.ModTime()
		}
		repositories = append(repositories, r)
	}
	return repositories, err
}

func slotsIn(dir string) (slots []string, err error) {
	entries, err := os.ReadDir(filepath.Join(dir, slotsDir))
	if errors.Is(err, os.ErrPermission) {
		return nil, err
	}
	for _, entry := range entries {
		c := Cache{slot: filepath.Join(dir, slotsDir, entry.Name())}
		if _, err := os.Lstat(c.generationsDir()); errors.Is(err, os.ErrPermission) {
			return nil, err
		} else if err == nil && entry.IsDir() {
			slots = append(slots, c.slot)
		}
	}
	if len(slots) == 0 {
		return nil, fmt.Errorf("%s is %w", dir, ErrNoCache)
	}
	return slots, nil
}

func tryLock(slot string, how int) (io.Closer, error) {
	f, err := os.Open(slot)
	if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(f.Fd()), how|unix.LOCK_NB); err == nil {
		return dirlock.Held{File: f}, nil
	}
	_ = f.Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = ErrLocked
	}
	return nil, err
}

// Remove deletes the repositories in a cache directory, and the directory if that leaves
// it empty. If any is in use it deletes none, and the error matches ErrLocked.
func Remove(dir string) error {
	slots, err := slotsIn(dir)
	if err != nil {
		return err
	}
	for _, slot := range slots {
		lock, err := tryLock(slot, unix.LOCK_EX)
		if err != nil {
			return fmt.Errorf("the cache %s is not removed: %w", dir, err)
		}
		defer lock.Close()
	}
	for _, slot := range slots {
		if err := (&Cache{dir: dir, slot: slot}).remove(); err != nil {
			return err
		}
	}
	_ = unix.Rmdir(filepath.Join(dir, slotsDir))
	_ = unix.Rmdir(dir)
	return nil
}

// remove deletes the state before the content, so that a kill leaves an empty cache.
func (c *Cache) remove() error {
	state, _ := readState(c.slot)
	for _, gen := range state.Generations {
		c.unlinkImage(gen)
	}
	if err := os.RemoveAll(filepath.Join(c.slot, stateFile)); err != nil {
		return err
	}
	return os.RemoveAll(c.slot)
}
