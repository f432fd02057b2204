// Package quota keeps a cache within a size, by evicting what was read least recently.
//
// Nothing keeps a ledger that could drift: the directory is measured on disk, as du
// does, each time that a small share of the size has been written. Whatever is not
// offered for eviction by a [Holder] therefore counts too, and stays.
//
// Every method may be called on a nil Quota, which has no limit.
package quota

import (
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sync/semaphore"
)

// Min is the smallest size that a cache can be given.
const Min = 1 << 20

// These divide the size.
const (
	measureShare = 32 // What may be written between two measurements.
	evictShare   = 16 // What is freed at a time.
	guessShare   = 32 // See MaxGuess.
	unitShare    = 64 // See Unit.
	largeShare   = 8  // See MaxObject.
	readersShare = 4  // What is left to readers, however much is kept.
)

// Config describes a quota.
type Config struct {
	Dir  string
	Size int64
	// Evicts reports whether anything may be evicted.
	Evicts func() bool
	// Versions returns how many versions can be on disk at once, during an update.
	Versions func() int
	// Pinned returns the directories of the generations in use, the most important first.
	// With updating, that one is about to take over from the second.
	Pinned func() (generationDirs []string, updating bool)
}

// Quota is safe for concurrent use.
type Quota struct {
	config Config
	// size is that of the config, or less on a disk that has less room.
	size atomic.Int64
	// credit is what may be written before the next measurement.
	credit atomic.Int64
	// writing counts the bytes that were let in, and that a measurement may not see yet.
	writing atomic.Int64
	// begun and ended count prefetches.
	begun, ended atomic.Int64
	// evicting is a lock.
	evicting *semaphore.Weighted

	mu      sync.Mutex
	holders map[Holder]struct{}
}

// New returns a quota, or nil for the size zero.
func New(config Config) *Quota {
	if config.Size == 0 {
		return nil
	}
	q := &Quota{config: config, evicting: semaphore.NewWeighted(1), holders: map[Holder]struct{}{}}
	q.size.Store(config.Size)
	return q
}

// Add offers a holder's content for eviction, until Remove.
func (q *Quota) Add(h Holder) {
	if q != nil {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.holders[h] = struct{}{}
	}
}

// Remove does not wait for an eviction that is under way.
func (q *Quota) Remove(h Holder) {
	if q != nil {
		q.mu.Lock()
		defer q.mu.Unlock()
		delete(q.holders, h)
	}
}

// Evicts reports whether content can be evicted.
func (q *Quota) Evicts() bool { return q != nil && q.config.Evicts() }

// Pause runs work while nothing is being evicted.
func (q *Quota) Pause(work func()) {
	if q != nil {
		_ = q.evicting.Acquire(context.Background(), 1) // Only its context could fail it.
		defer q.evicting.Release(1)
	}
	work()
}

// MaxGuess bounds what is fetched ahead of one reader, lest it be evicted unread.
func (q *Quota) MaxGuess() int64 { return q.share(guessShare) }

// Unit is the size that a holder should give its victims at most.
func (q *Quota) Unit() int64 { return q.share(unitShare) }

// MaxObject bounds what may be unfit for eviction because it is still being written.
func (q *Quota) MaxObject() int64 { return q.share(largeShare) }

func (q *Quota) share(parts int64) int64 {
	if q == nil {
		return math.MaxInt64
	}
	return q.size.Load() / parts
}

// Write makes room for some bytes and calls write, as [Quota.RetryAfterEvicting] does.
func (q *Quota) Write(ctx context.Context, bytes int64, write func() error) error {
	if q == nil {
		return write()
	}
	bytes = max(bytes, blockSize)
	if err := q.enter(ctx, bytes); err != nil {
		return err
	}
	defer q.writing.Add(-bytes)
	return q.RetryAfterEvicting(ctx, write)
}

// RetryAfterEvicting calls work. While that finds the disk full it evicts, more each time,
// and calls it again.
func (q *Quota) RetryAfterEvicting(ctx context.Context, work func() error) error {
	var freed int64
	for {
		err := work()
		if _, hopeless := errors.AsType[sizeError](err); q == nil || hopeless || !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
			return err
		}
		relieved := q.exclusively(ctx, func() error {
			more := q.evict(max(blockSize, freed, q.measure()/evictShare))
			if more == 0 {
				return err
			}
			freed += more
			return nil
		})
		if relieved != nil {
			return relieved
		}
	}
}

// enter adds bytes to those being written, once there is room for them.
func (q *Quota) enter(ctx context.Context, bytes int64) error {
	if q.writing.Add(bytes); q.credit.Add(-bytes) >= 0 {
		return nil
	}
	q.writing.Add(-bytes)
	return q.exclusively(ctx, func() error {
		err := q.admit(bytes)
		if err == nil {
			q.writing.Add(bytes)
		}
		return err
	})
}

func (q *Quota) exclusively(ctx context.Context, work func() error) error {
	if err := q.evicting.Acquire(ctx, 1); err != nil {
		return err
	}
	defer q.evicting.Release(1)
	return work()
}

// admit makes room for a write that has used up the credit.
func (q *Quota) admit(bytes int64) error {
	if q.credit.Add(-bytes) >= 0 {
		return nil // Another writer has measured meanwhile.
	}
	coming := bytes + q.writing.Load()
	used := q.measure()
	size := q.size.Load()
	// Failed evictions and partly covered blocks free less than was promised, and what has
	// gone may leave more to evict, such as its rows in an index.
	for fruitless := 0; used+coming > size && fruitless < 2 && q.evict(used+coming-size+size/evictShare) > 0; {
		before := used
		if used = q.measure(); used >= before {
			fruitless++
		}
	}
	// If it is only the disk that lacks room, the write will tell.
	if used+bytes > q.config.Size {
		return q.tooSmall("what cannot be evicted takes", used+bytes)
	}
	q.credit.Store(min(size-used-coming, size/measureShare))
	return nil
}
