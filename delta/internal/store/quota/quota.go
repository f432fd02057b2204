// Package quota keeps a cache within a size, by evicting what was read least recently.
//
// Nothing keeps a ledger that could drift: the directory is measured on disk, as du
// does, each time that a small share of the size has been written. Whatever is not
// offered for eviction by a [Holder] therefore counts too, and stays.
//
// Every method may be called on a nil Quota, which has no limit.
package quota

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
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

// Holder has content that can be fetched again.
type Holder interface {
	// Victims lists that content. Neither it nor an eviction may call Write.
	Victims() []Victim
}

// Victim is content that is evicted as a whole.
type Victim struct {
	// LastUse is in nanoseconds since 1970.
	LastUse int64
	Bytes   int64
	Evict   func() error
}

// Config describes a quota.
type Config struct {
	Dir  string
	Size int64
	// Versions is how many versions can be on disk at once, during an update.
	Versions int
	// Current returns the directory of the generation that is served, and whether
	// anything may be evicted.
	Current func() (generationDir string, lazy bool)
	// Incomplete hears that a generation which was complete has lost content.
	Incomplete func(generationDir string)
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
	// evicting is a lock that a context can give up on.
	evicting chan struct{}

	mu      sync.Mutex
	holders map[Holder]struct{}
}

// New returns a quota, or nil for the size zero.
func New(config Config) *Quota {
	if config.Size == 0 {
		return nil
	}
	q := &Quota{config: config, evicting: make(chan struct{}, 1), holders: map[Holder]struct{}{}}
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
func (q *Quota) Evicts() bool {
	if q == nil {
		return false
	}
	_, lazy := q.config.Current()
	return lazy
}

// Current returns the directory of the one generation whose prefetched content stays.
func (q *Quota) Current() (generationDir string) {
	if q != nil {
		generationDir, _ = q.config.Current()
	}
	return generationDir
}

// Incomplete reports that a generation which was complete has lost content.
func (q *Quota) Incomplete(generationDir string) {
	if q != nil {
		q.config.Incomplete(generationDir)
	}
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

// Write makes room for some bytes and calls write, as [Quota.Insist] does.
func (q *Quota) Write(ctx context.Context, bytes int64, write func() error) error {
	if q == nil {
		return write()
	}
	bytes = max(bytes, blockSize)
	if err := q.enter(ctx, bytes); err != nil {
		return err
	}
	defer q.writing.Add(-bytes)
	return q.Insist(ctx, write)
}

// Insist calls work. While that finds the disk full it evicts, more each time, and calls
// it again.
func (q *Quota) Insist(ctx context.Context, work func() error) error {
	var freed int64
	for {
		err := work()
		if q == nil || !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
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
	select {
	case q.evicting <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-q.evicting }()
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
	// Failed evictions and partly covered blocks free less than was promised.
	for used+coming > size && q.evict(used+coming-size+size/evictShare) > 0 {
		before := used
		if used = q.measure(); used >= before {
			break
		}
	}
	// If it is only the disk that lacks room, the write will tell.
	if used+bytes > q.config.Size {
		return q.tooSmall("what cannot be evicted takes", used+bytes)
	}
	q.credit.Store(min(size-used-coming, size/measureShare))
	return nil
}

// evict frees about that many bytes, the least recently used first.
func (q *Quota) evict(bytes int64) (freed int64) {
	victims := q.victims()
	slices.SortStableFunc(victims, func(a, b Victim) int { return cmp.Compare(a.LastUse, b.LastUse) })
	for _, victim := range victims {
		if freed >= bytes {
			break
		}
		if victim.Evict() == nil {
			freed += victim.Bytes
		}
	}
	return freed
}

func (q *Quota) victims() (all []Victim) {
	if !q.Evicts() {
		return nil
	}
	q.mu.Lock()
	holders := slices.Collect(maps.Keys(q.holders))
	q.mu.Unlock()
	for _, h := range holders {
		all = append(all, h.Victims()...)
	}
	return all
}
