package quota

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/dustin/go-humanize"
)

// Reserve makes room for bytes that will be written without [Quota.Write], or fails
// if they cannot fit. With none, it brings the cache within its size.
func (q *Quota) Reserve(ctx context.Context, bytes int64) error {
	if q == nil {
		return nil
	}
	return q.exclusively(ctx, func() error {
		if needed := q.fixed(q.firstPins()) + bytes; needed > q.config.Size {
			return q.tooSmall("what cannot be evicted takes", needed)
		}
		q.credit.Store(-1)
		return q.admit(bytes)
	})
}

// CheckRoom fails unless readers have room enough beside that many more bytes.
func (q *Quota) CheckRoom(ctx context.Context, bytes int64) error {
	if q == nil {
		return nil
	}
	return q.exclusively(ctx, func() error { return q.checkRoom(q.firstPins(), bytes) })
}

func (q *Quota) checkRoom(pins Pins, bytes int64) error {
	if kept := q.fixed(pins) + bytes; kept > q.config.Size-q.config.Size/readersShare {
		err := q.tooSmall(fmt.Sprintf("keeping %s, with room left for reading, takes", bytesText(kept)), kept+kept/(readersShare-1))
		return fmt.Errorf("%w, or prefetch less", err)
	}
	return nil
}

// CheckImage fails unless an image can be stored whole, and still be updated.
func (q *Quota) CheckImage(size int64) error {
	if q == nil {
		return nil
	}
	versions := q.config.Versions()
	// Each image comes with its hashes and its records.
	needed := int64(versions) * (size + size/256 + 8*blockSize)
	if needed <= q.config.Size {
		return nil
	}
	err := q.tooSmall(fmt.Sprintf("an image of %s that is stored whole, %d times over for updates, takes", bytesText(size), versions), needed)
	if q.Evicts() {
		return errors.New(err.Error()) // This is no full disk, since a lazy route can still succeed.
	}
	return err
}

// fixed returns the bytes that cannot be evicted.
func (q *Quota) fixed(pins Pins) int64 { return max(q.measure()-bytesOf(q.victims(pins)), 0) }

// sizeError is a full disk to the syncer: no other route or mirror can help.
type sizeError string

func (e sizeError) Error() string { return string(e) }

func (sizeError) Unwrap() error { return syscall.EDQUOT }

func (q *Quota) tooSmall(what string, needed int64) error {
	remedy := "raise it"
	if !q.Evicts() {
		remedy += ", or give --lazy"
	}
	return sizeError(fmt.Sprintf("--cache-size %s is too small for %s: %s %s; %s", bytesText(q.config.Size), q.config.Dir, what, bytesText(needed), remedy))
}

func bytesText(bytes int64) string { return humanize.Bytes(uint64(bytes)) }
