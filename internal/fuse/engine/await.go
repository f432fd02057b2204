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
	type result struct {
		value T
		err   error
	}
	finished := make(chan result, 1)
	v.use()
	go func() {
		var got result
		defer func() {
			if cause := recover(); cause != nil {
				got.err = fmt.Errorf("internal error: %v", cause)
			}
			v.done()
			finished <- got
		}()
		got.value, got.err = work()
	}()
	poll := time.NewTicker(killPollInterval)
	defer poll.Stop()
	for sinceSignal := time.Duration(0); ; {
		select {
		case got := <-finished:
			return got.value, got.err
		case <-poll.C:
		}
		// The kernel reports one signal only; a kill may follow it.
		if r.slot.signalled.Load() != r.Unique {
			continue
		}
		sinceSignal += killPollInterval
		if dying, known := r.callerDying(); dying || !known && sinceSignal >= strangerPatience {
			var none T
			return none, errKilled
		}
	}
}
