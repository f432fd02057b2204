package engine

import (
	"errors"
	"fmt"
	"time"
)

const (
	killPollInterval = 50 * time.Millisecond
	// strangerPatience is how long a caller whose signals cannot be seen waits after one.
	strangerPatience = 2 * time.Second
)

// errNotHere says that an answer may need the network. It is final for work that nobody asked for.
var errNotHere = errors.New("not cached")

// await puts a question to b. If that must wait for the network, await gives up when the
// caller is being killed, and the question goes on for whoever else needs the answer.
// Other signals change nothing: programs do not expect EINTR from a file. Work that
// nobody asked for has no request.
func await[T any](r *request, b binding, question func(binding) (T, error)) (T, error) {
	if value, err := askCached(b, question); err != errNotHere || r == nil { //nolint:errorlint // It is never wrapped.
		return value, err
	}
	return awaitNetwork(r, b, question)
}

// askCached gives errNotHere if the question may have to wait.
func askCached[T any](b binding, question func(binding) (T, error)) (value T, err error) {
	if !b.mayWait() {
		return question(b)
	}
	if b.Snapshot = b.cached; b.cached != nil {
		if value, err = question(b); err == nil {
			return value, nil
		}
	}
	return value, errNotHere
}

func awaitNetwork[T any](r *request, b binding, question func(binding) (T, error)) (T, error) {
	var value T
	var err error
	finished := make(chan struct{})
	b.use().waiting.Add(1)
	go func() {
		defer close(finished)
		defer b.done()
		defer b.waiting.Add(-1)
		value, err = guarded(func() (T, error) { return question(b) })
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
	r.mayTakeLong()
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
