// Package demand schedules what is fetched because a reader has missed it: readers that
// miss the same thing share one request, and filling in the background gives way to them.
// What to fetch beside a miss is each caller's own policy.
package demand

import (
	"context"
	"slices"
	"sync"
)

// Request fetches some units, such as files or frames. It may call arrived for each, from
// any goroutine, to let its readers go on before the rest are here.
type Request[K comparable] func(ctx context.Context, units []K, arrived func(K)) error

// Scheduler has at most one request under way for each unit. It is safe for concurrent use.
type Scheduler[K comparable] struct {
	closed   context.Context
	cancel   context.CancelFunc
	requests sync.WaitGroup

	mu      sync.Mutex
	flights map[K]*flight
}

// flight is a unit on its way. Its fields are set before done is closed.
type flight struct {
	done chan struct{}
	err  error
	// final is false if another request might do better: the unit was only a guess, or its caller gave up.
	final bool
}

// NewScheduler returns one that must be closed.
func NewScheduler[K comparable]() *Scheduler[K] {
	s := &Scheduler[K]{flights: map[K]*flight{}}
	s.closed, s.cancel = context.WithCancel(context.Background())
	return s
}

// Close ends all requests, and waits for them.
func (s *Scheduler[K]) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.requests.Wait()
}

// Get returns once here is true, or a request for unit has failed, or its own has ended. If
// none is under way it starts the one that plan gives, for unit first and then for those
// guesses that are not on their way. Neither function may use the scheduler.
func (s *Scheduler[K]) Get(ctx context.Context, unit K, here func() bool, plan func() (Request[K], []K)) error {
	for {
		s.mu.Lock()
		if err := s.closed.Err(); err != nil || here() {
			s.mu.Unlock()
			return err
		}
		f, shared := s.flights[unit]
		if !shared {
			request, guesses := plan()
			s.start(ctx, request, append([]K{unit}, guesses...))
			f = s.flights[unit]
			f.final = true
		}
		s.mu.Unlock()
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
func (s *Scheduler[K]) Guess(request Request[K], units []K) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed.Err() == nil {
		s.start(s.closed, request, units)
	}
}

// start needs the lock.
func (s *Scheduler[K]) start(ctx context.Context, request Request[K], units []K) {
	units = slices.DeleteFunc(units, func(unit K) bool { return s.flights[unit] != nil })
	own := make(map[K]*flight, len(units))
	for _, unit := range units {
		own[unit] = &flight{done: make(chan struct{})}
		s.flights[unit] = own[unit]
	}
	s.requests.Go(func() {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(s.closed, cancel)()
		land := func(unit K, err error) {
			s.mu.Lock()
			defer s.mu.Unlock()
			if f := own[unit]; f != nil {
				f.err, f.final = err, f.final && ctx.Err() == nil
				delete(own, unit)
				delete(s.flights, unit)
				close(f.done)
			}
		}
		err := request(ctx, units, func(unit K) { land(unit, nil) })
		for _, unit := range units {
			land(unit, err)
		}
	})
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
