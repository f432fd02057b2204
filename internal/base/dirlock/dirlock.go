// Package dirlock keeps the writers of one directory apart. A writer locks it alone for
// all of its work. Those who only tidy it share the lock, for a moment at a time.
// A filesystem without locks is taken to have one writer.
package dirlock

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	pollPause = 5 * time.Millisecond
	// sharerWait is far longer than a sharer needs, unless it is stopped.
	sharerWait = 10 * time.Second
)

// ErrBusy reports that another process has the lock.
var ErrBusy = errors.New("another deltafs is publishing here; try again when it has finished")

// Held is a file that has a lock from flock.
type Held struct{ *os.File }

// Close unlocks at once. Closing alone would not while a child that is being started
// still has a copy of the descriptor.
func (h Held) Close() error {
	if raw, err := h.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.Flock(int(fd), unix.LOCK_UN) })
	}
	return h.File.Close()
}

// Exclusive locks dir until the result is closed. It waits for sharers, but not for
// another writer.
func Exclusive(ctx context.Context, dir string) (Held, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, sharerWait, ErrBusy)
	defer cancel()
	return lock(ctx, dir, func(f *os.File) (bool, error) {
		if tryLock(f, unix.LOCK_EX) {
			return true, nil
		} else if !tryLock(f, unix.LOCK_SH) {
			return false, ErrBusy
		}
		return false, unix.Flock(int(f.Fd()), unix.LOCK_UN)
	})
}

// Shared waits for any writer, and keeps the next one out until the result is closed.
func Shared(ctx context.Context, dir string) (Held, error) {
	return lock(ctx, dir, func(f *os.File) (bool, error) { return tryLock(f, unix.LOCK_SH), nil })
}

func tryLock(f *os.File, how int) bool {
	return !errors.Is(unix.Flock(int(f.Fd()), how|unix.LOCK_NB), unix.EWOULDBLOCK)
}

func lock(ctx context.Context, dir string, try func(*os.File) (locked bool, err error)) (Held, error) {
	f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return Held{}, err
	}
	for err == nil {
		var locked bool
		if locked, err = try(f); locked {
			return Held{f}, nil
		} else if err == nil {
			time.Sleep(pollPause)
			err = context.Cause(ctx)
		}
	}
	_ = f.Close()
	return Held{}, err
}
