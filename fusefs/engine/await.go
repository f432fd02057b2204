package engine

import (
	"fmt"
	"time"
)

const (
	killPollInterval = 50 * time.Millisecond
	// strangerPatience is how long a caller whose signals cannot be seen waits after one.
	strangerPatience = 2 * time.Second
)

// await runs work, which reads v. If that may wait for the network, await gives up
// when the caller is being killed, and work goes on for whoever else needs it.
// Other signals change nothing: programs do not expect EINTR from a file. Work that
// nobody asked for has no request.
func await[T any](r *request, v *version, work func() (T, error)) (T, error) {
	if r == nil || !v.mayWait() {
		return work()
	}
	r.mayTakeLong()
	var value T
	var err error
	finished := make(chan struct{})
	v.use().waiting.Add(1)
	go func() {
		defer close(finished)
		defer v.done()
		defer v.waiting.Add(-1)
		value, err = guarded(work)
	}()
	if r.waitFor(finished) {
		return value, err
	}
	var none T
	return none, errKilled
}

// guarded keeps a panic in work from ending the server.
func guarded[T any](work func() (T, error)) (value T, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v", cause)
		}
	}()
	return work()
}

// waitFor reports false if the caller is being killed before finished is closed.
func (r *request) waitFor(finished <-chan struct{}) bool {
	poll := time.NewTicker(killPollInterval)
	defer poll.Stop()
	for sinceSignal := time.Duration(0); ; {
		select {
		case <-finished:
			return true
		case <-poll.C:
		}
		// The kernel reports one signal only; a kill may follow it.
		if r.slot.signalled.Load() != r.Unique {
			continue
		}
		sinceSignal += killPollInterval
		if dying, known := r.callerDying(); dying || !known && sinceSignal >= strangerPatience {
			return false
		}
	}
}
