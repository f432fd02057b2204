package fetch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

const (
	// maxStrikes is how many passing failures in a row a call allows each mirror.
	maxStrikes   = 4
	firstBackoff = 50 * time.Millisecond
	// grudge is how long a mirror's fault counts against it in later calls.
	grudge = time.Minute
)

// health is what calls have learnt about a mirror. It only decides the order in
// which mirrors are asked, and never excludes one.
type health struct {
	failed   atomic.Pointer[time.Time]
	rangeBad atomic.Pointer[time.Time]
	rangeOK  atomic.Bool
}

func recent(t *time.Time) bool { return t != nil && time.Since(*t) < grudge }

func (h *health) ignoresRange() bool { return recent(h.rangeBad.Load()) }

func (h *health) noteRange(honoured bool) {
	h.rangeOK.Store(honoured)
	if honoured {
		h.rangeBad.Store(nil)
	} else {
		h.rangeBad.Store(new(time.Now()))
	}
}

func (c *Client) ranked(ranged bool) []mirror {
	rank := func(m mirror) int {
		switch {
		case recent(m.health.failed.Load()):
			return 3
		case ranged && m.health.ignoresRange():
			return 2
		case m.health != c.preferred:
			return 1
		}
		return 0
	}
	return slices.SortedStableFunc(slices.Values(c.mirrors), func(a, b mirror) int { return cmp.Compare(rank(a), rank(b)) })
}

// passingError is a failure that another try may not meet.
type passingError struct {
	error
	retryAfter time.Duration
}

func (e passingError) Unwrap() error { return e.error }

// badCopy is an ErrCorrupt that reads as its cause.
type badCopy struct{ error }

func (e badCopy) Unwrap() []error { return []error{ErrCorrupt, e.error} }

func badCopyf(format string, args ...any) error { return badCopy{fmt.Errorf(format, args...)} }

// candidate is one mirror's copy of a file, and how a call has fared with it.
type candidate struct {
	mirror
	strikes int
	err     error
	retryAt time.Time
}

// failover chooses the mirror for each try of one call.
type failover []*candidate

func (c *Client) failover(name string, ranged bool) failover {
	var f failover
	for _, m := range c.ranked(ranged) {
		f = append(f, &candidate{mirror: m.join(name)})
	}
	return f
}

// next waits out any backoff, and returns the mirror with the fewest failures or
// else why none is left.
func (f failover) next(ctx context.Context) (*candidate, error) {
	best := slices.MinFunc(f, func(a, b *candidate) int { return cmp.Compare(a.strikes, b.strikes) })
	if best.strikes >= maxStrikes && ctx.Err() == nil {
		return nil, f.exhausted()
	}
	if wait := time.Until(best.retryAt); wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	if ctx.Err() != nil {
		return nil, fmt.Errorf("%s: %w", best.mirror, ctx.Err())
	}
	return best, nil
}

// forgive gives every mirror a new chance, since a fault in one part of a file
// says little about the next part. The one in use stays first.
func (f failover) forgive(current *candidate) {
	for i, c := range f {
		c.strikes, c.err = 0, nil
		if c == current {
			f[0], f[i] = f[i], f[0]
		}
	}
}

func (c *candidate) fail(err error) {
	c.err = err
	if !errors.Is(err, ErrNotFound) {
		c.health.failed.Store(new(time.Now()))
	}
	passing, ok := errors.AsType[passingError](err)
	if !ok {
		c.strikes = maxStrikes
		return
	}
	backoff := firstBackoff << (2 * c.strikes)
	c.retryAt = time.Now().Add(max(backoff/2+rand.N(backoff/2), passing.retryAfter))
	c.strikes++
	if errors.Is(err, errStalled) {
		c.strikes++ // Each such try costs a whole timeout.
	}
}

// exhaustedError tells on one line how each mirror failed.
type exhaustedError struct {
	text   string
	causes []error
}

func (e *exhaustedError) Error() string   { return e.text }
func (e *exhaustedError) Unwrap() []error { return e.causes }

func (f failover) exhausted() error {
	var texts []string
	var missing, refused, silent []error
	for _, c := range f {
		texts = append(texts, fmt.Sprintf("%s: %v", c.mirror, c.err))
		if _, ok := errors.AsType[passingError](c.err); ok {
			silent = append(silent, c.err)
		} else if errors.Is(c.err, ErrNotFound) {
			missing = append(missing, c.err)
		} else {
			refused = append(refused, c.err)
		}
	}
	err := &exhaustedError{text: textfile.Printable(strings.Join(texts, "; "))}
	switch {
	case len(refused) > 0:
		err.causes = refused
	case len(missing) > 0:
		err.causes = missing
	default:
		err.causes = append(silent, ErrUnavailable)
	}
	return err
}
