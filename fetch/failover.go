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
	// outagePatience is how long a call waits for a host that answers 503 and gives
	// no time. It may be limiting this client, or be down.
	outagePatience = 3 * time.Second
	// patienceInStalls, times the stall timeout, is how long a call waits for a
	// host that does give a time.
	patienceInStalls = 4
	// maxTurnAway is how long a host may refuse one call while it serves others.
	maxTurnAway    = 2 * time.Minute
	maxBusyBackoff = 2 * time.Second
)

// health is what calls have learnt about a mirror. It only decides the order in
// which mirrors are asked, and never excludes one.
type health struct {
	failed   atomic.Pointer[time.Time]
	rangeBad atomic.Pointer[time.Time]
	rangeOK  atomic.Bool
}

func recent(t *time.Time) bool { return t != nil && time.Since(*t) < grudge }

func (h *health) noteFailure() { h.failed.Store(new(time.Now())) }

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

// busyError is a host's request to slow down.
type busyError struct {
	error
	// pause is the time that the host asks for, and patience how long it may go on refusing.
	pause, patience time.Duration
	load            hostLoad
}

func (e busyError) Unwrap() error { return mark(e.error, errPassing) }

// candidate is one mirror's copy of a file, and how a call has fared with it.
type candidate struct {
	mirror
	// expected means that the file should exist, so a cache may be to blame if it does not.
	expected bool
	strikes  int
	err      error
	retryAt  time.Time
	// rejected identifies the last copy that failed a check.
	rejected identity
	// busySince is when the host first refused this call, and idleSince when it
	// began to refuse all others too, after so many answers.
	busySince, idleSince time.Time
	answered             int64
}

// failover chooses the mirror for each try of one call.
type failover []*candidate

func (c *Client) failover(name string, ranged, expected bool) failover {
	var f failover
	for _, m := range c.ranked(ranged) {
		f = append(f, &candidate{mirror: m.join(name), expected: expected})
	}
	return f
}

// next waits out any backoff, and returns the mirror with the fewest failures or
// else why none is left.
func (f failover) next(ctx context.Context) (*candidate, error) {
	best := slices.MinFunc(f, func(a, b *candidate) int {
		return cmp.Or(cmp.Compare(a.strikes, b.strikes), a.retryAt.Compare(b.retryAt))
	})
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

// try calls attempt with one mirror after another, until it succeeds or none is left.
func (f failover) try(ctx context.Context, attempt func(mirror) error) error {
	for {
		from, err := f.next(ctx)
		if err != nil {
			return err
		}
		if err = attempt(from.mirror); err == nil {
			return nil
		} else if ctx.Err() == nil {
			from.fail(err)
		}
	}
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

// fail counts err against the mirror, and decides whether and how it is asked again.
func (c *candidate) fail(err error) {
	if !errors.Is(err, ErrNotFound) {
		c.health.noteFailure()
	}
	passing := errors.Is(err, errPassing)
	// A server that dislikes the detour's query says nothing about the file.
	if c.bypass != detour || c.err == nil || passing || errors.Is(err, ErrCorrupt) {
		c.err = err
	}
	if busy, ok := errors.AsType[busyError](err); ok {
		c.waitOut(busy)
	} else if passing {
		c.backOff(firstBackoff << (2 * c.strikes))
		c.strikes++
		if errors.Is(err, errStalled) {
			c.strikes++ // Each such try costs a whole timeout.
		}
	} else if harder, ok := c.harder(); ok && c.mayBeCached(err) {
		c.mirror, c.strikes = harder, min(c.strikes+1, maxStrikes-1)
	} else {
		c.strikes = maxStrikes
	}
}

func (c *candidate) mayBeCached(err error) bool {
	return errors.Is(err, ErrCorrupt) && !errors.Is(err, errTooLarge) || c.expected && errors.Is(err, ErrNotFound)
}

func (c *candidate) backOff(about time.Duration) {
	c.retryAt = time.Now().Add(about/2 + rand.N(about/2))
}

// waitOut keeps a busy host in the running, behind mirrors that have not failed.
// Its patience counts only while it serves none of this client's other requests.
func (c *candidate) waitOut(busy busyError) {
	now := time.Now()
	if c.busySince.IsZero() {
		c.busySince, c.idleSince = now, now
	} else if busy.load.others > 0 || busy.load.answered != c.answered {
		c.idleSince = now
	}
	c.answered = busy.load.answered
	waited := now.Sub(c.busySince)
	if now.Sub(c.idleSince)+busy.pause > busy.patience || waited > max(busy.patience, maxTurnAway) {
		c.strikes = maxStrikes
		return
	}
	c.strikes = max(c.strikes, 1)
	c.backOff(min(max(waited, firstBackoff), maxBusyBackoff))
	c.retryAt = c.retryAt.Add(busy.pause)
}

// exhausted tells on one line how each mirror failed.
func (f failover) exhausted() error {
	var texts []string
	var missing, refused, silent []error
	for _, c := range f {
		texts = append(texts, fmt.Sprintf("%s: %v", c.mirror, c.err))
		if errors.Is(c.err, errPassing) {
			silent = append(silent, c.err)
		} else if errors.Is(c.err, ErrNotFound) {
			missing = append(missing, c.err)
		} else {
			refused = append(refused, c.err)
		}
	}
	causes := append(silent, ErrUnavailable)
	if len(refused) > 0 {
		causes = refused
	} else if len(missing) > 0 {
		causes = missing
	}
	return mark(errors.New(textfile.Printable(strings.Join(texts, "; "))), append(causes, errExhausted)...)
}
