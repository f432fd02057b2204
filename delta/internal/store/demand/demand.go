// Package demand schedules what is fetched because a reader has missed it: readers that
// miss the same thing share one request, and filling in the background gives way to them.
// What to fetch beside a miss is each caller's own policy.
package demand

import (
	"cmp"
	"context"
	"slices"
	"sync"
)

// Request fetches some units, such as files or frames. It may call arrived for each, from
// any goroutine, to let its readers go on before the rest are here.
type Request[K comparable] func(ctx context.Context, units []K, arrived func(K)) error

// Scheduler has at most one request under way for each unit. The zero value is ready for concurrent use.
type Scheduler[K comparable] struct {
	requests sync.WaitGroup

	mu      sync.Mutex
	flights map[K]*flight
	closed  bool
}

// flight is a unit on its way. Its fields are set before done is closed.
type flight struct {
	// request is the first flight of the same request.
	request *flight
	done    chan struct{}
	err     error
	// final is false if another request might do better: the unit was only a guess, or its caller gave up.
	final bool
}

// Close waits for the requests, whose contexts should have ended, and allows no more.
func (s *Scheduler[K]) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.requests.Wait()
}

// Get returns once here is true, or a request for unit has failed, or its own has ended. If
// none is under way it starts the one that plan gives, for unit first and then for those
// guesses that are not on their way. Neither function may use the scheduler.
func (s *Scheduler[K]) Get(ctx context.Context, unit K, here func() bool, plan func() (Request[K], []K)) error {
	for {
		s.mu.Lock()
		if s.closed || ctx.Err() != nil {
			s.mu.Unlock()
			return cmp.Or(ctx.Err(), context.Canceled)
		} else if here() {
			s.mu.Unlock()
			return nil
		}
		f, shared := s.flights[unit]
		if shared {
			s.mu.Unlock()
		} else {
			request, guesses := plan()
			run := s.claim(ctx, request, append([]K{unit}, guesses...))
			f = s.flights[unit]
			f.final = true
			if s.mu.Unlock(); len(guesses) > 0 {
				go run()
			} else {
				run() // A new goroutine would cost a third of what a small local file does.
			}
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-f.done:
		}
		if !shared || f.err != nil && f.final {
			return f.err
		}
	}
}

// Guess starts a request for those units that are not on their way, and does not wait for it.
func (s *Scheduler[K]) Guess(ctx context.Context, request Request[K], units []K) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		go s.claim(ctx, request, units)()
	}
}

// claim returns the work, which must be run, of a request for the units that are not on their
// way. It needs the lock.
func (s *Scheduler[K]) claim(ctx context.Context, request Request[K], units []K) (run func()) {
	units = slices.DeleteFunc(units, func(unit K) bool { return s.flights[unit] != nil })
	if s.flights == nil {
		s.flights = map[K]*flight{}
	}
	own := make([]flight, len(units))
	for i, unit := range units {
		own[i] = flight{done: make(chan struct{}), request: &own[0]}
		s.flights[unit] = &own[i]
	}
	s.requests.Add(1)
	return func() {
		defer s.requests.Done()
		land := func(unit K, err error) {
			s.mu.Lock()
			defer s.mu.Unlock()
			if f := s.flights[unit]; f != nil && f.request == &own[0] {
				f.err, f.final = err, f.final && ctx.Err() == nil
				delete(s.flights, unit)
				close(f.done)
			}
		}
		err := request(ctx, units, func(unit K) { land(unit, nil) })
		for _, unit := range units {
			land(unit, err)
		}
	}
}

// Readers counts those that wait for the network. The zero value is ready for concurrent use.
type Readers struct {
	mu      sync.Mutex
	waiting int
	served  chan struct{}
}

// Enter counts a reader until leave is called.
func (r *Readers) Enter() (leave func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiting++; r.waiting == 1 {
		r.served = make(chan struct{})
	}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.waiting--; r.waiting == 0 {
			close(r.served)
			r.served = nil
		}
	}
}

// Waiting returns nil if no reader waits, and otherwise a channel that is closed once none does.
func (r *Readers) Waiting() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.served
}
