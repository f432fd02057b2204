package delta

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/snapshot"
)

// Availability says whether a version can go on fetching what it lacks.
type Availability string

// The values of [Availability].
const (
	// Available is a version that is complete, or that the mirror is expected to keep.
	Available Availability = "available"
	// Leaving is one that the mirror may drop at one of its next publications.
	Leaving Availability = "leaving"
	// Withdrawn is one that the index does not list. What it shares with later versions
	// can still be fetched.
	Withdrawn Availability = "withdrawn"
)

// maxNotice is the longest before its time that a version counts as leaving.
const maxNotice = 24 * time.Hour

// listing is what an index offers.
type listing struct {
	headID   string
	releases []format.Release
	keep     int
	keepFor  time.Duration
}

// Availability goes by the last index that Sync, Fetch or Offered has read, and uses no
// network. A pinned Sync reads none. Before the first, every version is [Available].
func (l *Lease) Availability() Availability {
	known := l.syncer.listing.Load()
	if known == nil {
		return Available
	}
	availability := known.availability(l.gen.ID, time.Now())
	if availability != Available && l.complete() {
		return Available
	}
	return availability
}

// Offered reports whether the same index lists the version, complete or not. It is nil
// before the first.
func (l *Lease) Offered() *bool {
	if last := l.syncer.listing.Load(); last != nil {
		return new(last.availability(l.gen.ID, time.Now()) != Withdrawn)
	}
	return nil
}

func (l *listing) availability(id string, now time.Time) Availability {
	newestFirst := slices.Clone(l.releases)
	slices.Reverse(newestFirst)
	newer := slices.IndexFunc(newestFirst, func(r format.Release) bool { return r.ID == id })
	switch {
	case newer < 0:
		return Withdrawn
	case newer == 0 || id == l.headID:
		return Available
	case l.keep == 0 && l.keepFor == 0:
		// With no promise, the oldest versions are the ones to go.
		if newer < len(newestFirst)/2 {
			return Available
		}
		return Leaving
	}
	// Any number of publications can come between two syncs, so a count is good for half.
	replaced := newestFirst[newer-1].Published
	if 2*newer < l.keep || now.Before(replaced.Add(l.keepFor-min(l.keepFor/2, maxNotice))) {
		return Available
	}
	return Leaving
}

// FetchFiles fetches all of the given regular files, and goes on past one that fails.
// Unlike what [Lease.Prefetch] fetches, they are not kept for later versions.
func (l *Lease) FetchFiles(ctx context.Context, files ...snapshot.Node) (err error) {
	snap := l.Snapshot()
	partial, ok := snap.(snapshot.Partial)
	if !ok {
		return nil
	}
	buffer := make([]byte, 1<<20)
	for _, file := range files {
		var failure error
		for off := int64(0); failure == nil && ctx.Err() == nil && (off > 0 || !partial.Present(file)); off += int64(len(buffer)) {
			if off, _, failure = snapshot.HolesOf(snap).NextData(file, off); failure == nil {
				_, failure = snap.ReadAt(file, buffer, off)
			}
		}
		if err == nil && !errors.Is(failure, io.EOF) {
			err = failure
		}
	}
	return errors.Join(err, context.Cause(ctx))
}
