package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

// minRate, in bytes a second, tells a slow transfer from a trickle.
const minRate = 256

var (
	errStalled     = errors.New("the connection stalled")
	errInterrupted = errors.New("the transfer gave way to another")
)

// watchdog cancels a request that makes too little progress. Only time spent
// waiting for the server counts, so a slow consumer or a rate limit cannot trip it.
type watchdog struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timer    *time.Timer
	timeout  time.Duration
	body     io.ReadCloser
	answered atomic.Bool
	done     func()
	waited   time.Duration
	received int
	// began is when the request did, and total takes all its waits, in nanoseconds.
	began time.Time
	total *atomic.Int64
}

// startWatchdog returns a watchdog that is timing the wait for a response. It
// calls done, perhaps more than once, when the request no longer occupies the server.
func (s *shared) startWatchdog(ctx context.Context, done func()) *watchdog {
	w := &watchdog{timeout: s.opts.StallTimeout, done: done, began: time.Now(), total: &s.waited}
	w.ctx, w.cancel = context.WithCancelCause(ctx)
	w.timer = time.AfterFunc(w.timeout, func() { w.cancel(errStalled) })
	return w
}

// watch turns from the response's header to its body.
func (w *watchdog) watch(body io.ReadCloser) {
	w.answered.Store(true)
	w.total.Add(int64(time.Since(w.began)))
	w.timer.Stop()
	w.body = body
}

// upload is the body of a request. The server is not silent while it takes that.
type upload struct {
	dog  *watchdog
	body io.Reader
}

func (u upload) Read(p []byte) (int, error) {
	if !u.dog.answered.Load() {
		u.dog.timer.Reset(u.dog.timeout)
	}
	return u.body.Read(p)
}

func (w *watchdog) stalled() bool { return errors.Is(context.Cause(w.ctx), errStalled) }

func (w *watchdog) Read(p []byte) (int, error) {
	began := time.Now()
	w.timer.Reset(w.timeout - w.waited)
	n, err := w.body.Read(p)
	w.timer.Stop()
	wait := time.Since(began)
	w.waited += wait
	w.total.Add(int64(wait))
	w.received += n
	if float64(w.received) >= minRate*w.timeout.Seconds() {
		w.waited, w.received = 0, 0
	}
	if err != nil {
		w.done()
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = w.explain(fmt.Errorf("the connection broke: %w", err))
	}
	return n, err
}

// explain classifies a network error, and names a stall as the cause if it was.
func (w *watchdog) explain(err error) error {
	switch cause := context.Cause(w.ctx); {
	case w.stalled():
		err = fmt.Errorf("%w for %v", errStalled, w.timeout)
	case errors.Is(cause, errInterrupted):
		err = cause
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		err = errors.New(err.Error()) // Callers must not take the end of a connection for that of a file.
	}
	return mark(err, errPassing)
}

// interrupt breaks off a transfer, which its stream then resumes.
func (w *watchdog) interrupt() { w.cancel(errInterrupted) }

func (w *watchdog) Close() error {
	defer w.done()
	defer w.cancel(nil)
	w.timer.Stop()
	if w.body == nil {
		w.total.Add(int64(time.Since(w.began)))
		return nil
	}
	return w.body.Close()
}
