package demand

import "sync"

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
