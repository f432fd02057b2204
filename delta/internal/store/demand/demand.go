// Package demand schedules what is fetched because it is missing: those who miss the same
// file, frame or chunk share one request, and filling in the background gives way to readers.
// What to fetch beside a miss is each caller's own policy.
package demand

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"
)

// maxYield bounds each pause of a request that gives way, so that its connection stays alive.
const maxYield = 500 * time.Millisecond

// Units is what a request has yet to bring. The scheduler's lock guards it.
type Units[K any] interface {
	// Brings reports whether the request is worth waiting for.
	Brings(unit K) bool
	// FailsFor reports whether another request for unit would fail as this one has.
	FailsFor(unit K, err error) bool
}

// Set is [Units] by name. The value is false for a unit that is only a guess.
type Set[K comparable] map[K]bool

// Brings implements [Units].
func (s Set[K]) Brings(unit K) bool {
	_, found := s[unit]
	return found
}

// FailsFor implements [Units].
func (s Set[K]) FailsFor(unit K, _ error) bool { return s[unit] }

// Fetch does the work of a request. It may call arrived, from any goroutine, to let readers
// go on before it ends. That runs update, which changes the units, under the lock.
type Fetch[U any] func(ctx context.Context, units U, arrived func(update func())) error

// Scheduler has the requests under way. The zero value is ready for concurrent use.
type Scheduler[K any, U Units[K]] struct {
	running sync.WaitGroup

	sync.Mutex
	requests []*request[U]
	closed   bool
	// readers counts those that need the network, and served, if there are any, is closed after the last.
	readers int
	served  chan struct{}
}

type request[U any] struct {
	units U
	// filling marks one that gives way to readers, unless one of them waits for it.
	filling bool
	readers int
	moved   chan struct{} // Closed at the next step, if somebody waits for that.
	ended   bool
	err     error // Nil too if its caller gave up, so that others ask again.
}

// Close waits for the requests, whose contexts should have ended, and allows no more.
func (s *Scheduler[K, U]) Close() {
	s.Lock()
	s.closed = true
	s.Unlock()
	s.running.Wait()
}

// Enter counts a reader that needs the network, until leave is called.
func (s *Scheduler[K, U]) Enter() (leave func()) {
	s.Lock()
	defer s.Unlock()
	if s.readers++; s.readers == 1 {
		s.served = make(chan struct{})
	}
	return func() {
		s.Lock()
		defer s.Unlock()
		if s.readers--; s.readers == 0 {
			close(s.served)
			s.served = nil
		}
	}
}

// Yield waits until no reader needs the network, or ctx ends.
func (s *Scheduler[K, U]) Yield(ctx context.Context) {
	s.Lock()
	served := s.served
	s.Unlock()
	if served != nil {
		select {
		case <-served:
		case <-ctx.Done():
		}
	}
}

// Brings reports whether a request does. It needs the lock.
func (s *Scheduler[K, U]) Brings(unit K) bool { return s.find(unit) != nil }

func (s *Scheduler[K, U]) find(unit K) *request[U] {
	for _, r := range s.requests {
		if r.units.Brings(unit) {
			return r
		}
	}
	return nil
}

// Start begins a request, and does not wait for it. It needs the lock.
func (s *Scheduler[K, U]) Start(ctx context.Context, units U, fetch Fetch[U]) {
	if !s.closed {
		go s.run(ctx, s.add(units, false), fetch)
	}
}

// Get returns once here is true, or a request for unit has failed, or its own has passed
// the unit. If none brings that, it starts the one of plan. Both functions run under the lock.
func (s *Scheduler[K, U]) Get(ctx context.Context, unit K, here func() bool, plan func() (U, Fetch[U])) error {
	return s.get(ctx, unit, here, plan, false)
}

// Fill is like Get, but runs its own request to the end, and in the caller's goroutine: a
// new one would cost a third of what a small local file does. It gives way to readers.
func (s *Scheduler[K, U]) Fill(ctx context.Context, unit K, here func() bool, plan func() (U, Fetch[U])) error {
	return s.get(ctx, unit, here, plan, true)
}

func (s *Scheduler[K, U]) get(ctx context.Context, unit K, here func() bool, plan func() (U, Fetch[U]), filling bool) error {
	s.Lock()
	defer s.Unlock()
	for own := false; !s.closed && ctx.Err() == nil; {
		if own || here() {
			return nil
		}
		r := s.find(unit)
		if own = r == nil; own {
			units, fetch := plan()
			if r = s.add(units, filling); filling {
				s.Unlock()
				s.run(ctx, r, fetch)
				s.Lock()
				return cmp.Or(r.err, ctx.Err())
			}
			go s.run(ctx, r, fetch)
		}
		s.await(ctx, r, !filling, func() bool { return !r.units.Brings(unit) || here() })
		if r.err != nil && !here() && r.units.FailsFor(unit, r.err) {
			return r.err
		}
	}
	return cmp.Or(ctx.Err(), context.Canceled)
}

func (s *Scheduler[K, U]) add(units U, filling bool) *request[U] {
	r := &request[U]{units: units, filling: filling}
	s.requests = append(s.requests, r)
	s.running.Add(1)
	return r
}

func (s *Scheduler[K, U]) run(ctx context.Context, r *request[U], fetch Fetch[U]) {
	defer s.running.Done()
	err := fetch(ctx, r.units, func(update func()) { s.advance(ctx, r, update) })
	s.Lock()
	defer s.Unlock()
	if r.ended = true; ctx.Err() == nil {
		r.err = err
	}
	s.requests = slices.DeleteFunc(s.requests, func(other *request[U]) bool { return other == r })
	r.wake()
}

// await releases the lock until a request has ended, or served is true.
func (s *Scheduler[K, U]) await(ctx context.Context, r *request[U], reader bool, served func() bool) {
	if reader {
		if r.readers++; r.readers == 1 {
			r.wake() // It may be giving way to other readers.
		}
		defer func() { r.readers-- }()
	}
	for !r.ended && ctx.Err() == nil && !served() {
		moved := r.nextStep()
		s.Unlock()
		select {
		case <-moved:
		case <-ctx.Done():
		}
		s.Lock()
	}
}

// advance wakes those who wait for a request, and then has it give way if it should.
func (s *Scheduler[K, U]) advance(ctx context.Context, r *request[U], update func()) {
	s.Lock()
	update()
	r.wake()
	served := s.served
	if !r.filling || r.readers > 0 || served == nil {
		s.Unlock()
		return
	}
	wanted := r.nextStep()
	s.Unlock()
	select {
	case <-wanted:
	case <-served:
	case <-ctx.Done():
	case <-time.After(maxYield):
	}
}

func (r *request[U]) nextStep() <-chan struct{} {
	if r.moved == nil {
		r.moved = make(chan struct{})
	}
	return r.moved
}

func (r *request[U]) wake() {
	if r.moved != nil {
		close(r.moved)
		r.moved = nil
	}
}
