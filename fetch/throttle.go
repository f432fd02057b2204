package fetch

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// regainSlot is how long a host must refuse nothing to be sent one more
	// request at a time.
	regainSlot = 10 * time.Second
	// maxTurn is how long transfers may keep all of a host's slots from a request
	// that waits, which may be a reader's while they only fill in the background.
	maxTurn = time.Second
)

// throttle holds the requests to one host to what the host has shown it accepts.
// Until the host says that it is busy, there is no limit.
type throttle struct {
	// queue admits one waiter at a time, in order of arrival.
	queue *semaphore.Weighted
	freed chan struct{}

	mu        sync.Mutex
	slots     []*slot
	limit     int
	refusedAt time.Time
	notBefore time.Time
	// answered counts the requests that were not refused.
	answered int64
}

// slot is one request in flight.
type slot struct {
	throttle *throttle
	// interrupt is set for a transfer that can be resumed.
	interrupt func()
}

func (s *shared) throttleOf(host string) *throttle {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.throttles[host] == nil {
		s.throttles[host] = &throttle{queue: semaphore.NewWeighted(1), freed: make(chan struct{}, 1)}
	}
	return s.throttles[host]
}

// acquire waits until the host may be sent another request.
func (t *throttle) acquire(ctx context.Context) (*slot, error) {
	if err := t.queue.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer t.queue.Release(1)
	for overdue := false; ; {
		taken, wait := t.take(overdue)
		if taken != nil {
			return taken, nil
		}
		select {
		case <-t.freed:
		case <-time.After(wait):
			overdue = wait == maxTurn
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// take returns a slot, or how long to wait for one. An overdue request takes the
// place of the oldest transfer that can be resumed, or else tries its luck.
func (t *throttle) take(overdue bool) (*slot, time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if pause := time.Until(t.notBefore); pause > 0 {
		return nil, pause
	}
	if t.limit > 0 && len(t.slots) >= t.limit+int(time.Since(t.refusedAt)/regainSlot) {
		if !overdue {
			return nil, maxTurn
		}
		if i := slices.IndexFunc(t.slots, func(s *slot) bool { return s.interrupt != nil }); i >= 0 {
			t.slots[i].interrupt()
			t.slots = slices.Delete(t.slots, i, i+1)
		}
	}
	taken := &slot{throttle: t}
	t.slots = append(t.slots, taken)
	return taken, 0
}

// accepted notes that the host is answering the request.
func (s *slot) accepted(interrupt func()) {
	s.throttle.mu.Lock()
	defer s.throttle.mu.Unlock()
	s.throttle.answered++
	s.interrupt = interrupt
}

// refused notes that the host is too busy for the request, and has all others
// wait as long as it asks.
func (s *slot) refused(pause time.Duration) hostLoad {
	t := s.throttle
	t.mu.Lock()
	defer t.mu.Unlock()
	t.slots = slices.DeleteFunc(t.slots, func(other *slot) bool { return other == s })
	t.limit, t.refusedAt = max(len(t.slots), 1), time.Now()
	if until := t.refusedAt.Add(pause); until.After(t.notBefore) {
		t.notBefore = until
	}
	return hostLoad{others: len(t.slots), answered: t.answered}
}

// release may be called more than once.
func (s *slot) release() {
	t := s.throttle
	t.mu.Lock()
	t.slots = slices.DeleteFunc(t.slots, func(other *slot) bool { return other == s })
	t.mu.Unlock()
	select {
	case t.freed <- struct{}{}:
	default:
	}
}

// hostLoad is what this client was asking of a host when the host refused more.
type hostLoad struct {
	others   int
	answered int64
}

func isBusy(status int) bool {
	return status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable
}

// retryAfter reads both forms of the header in RFC 9110. A date is compared with
// the server's own clock.
func retryAfter(header http.Header) time.Duration {
	value := header.Get("Retry-After")
	if seconds, _ := strconv.ParseUint(value, 10, 31); seconds > 0 {
		return time.Duration(seconds) * time.Second
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return max(until.Sub(now), 0)
}
