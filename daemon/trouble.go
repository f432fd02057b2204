package daemon

import (
	"sync"
	"time"
)

// troubles remembers what went wrong last. Images report to it from under their own
// locks, so nothing else is locked or awaited under mu.
type troubles struct {
	mu        sync.Mutex
	lastError string
	// lastMiss is when a mirror last lacked what a reader needed.
	lastMiss time.Time
}

// set records the last error, or clears it, and reports whether that changed it.
func (t *troubles) set(err error) bool {
	text := ""
	if err != nil {
		text = err.Error()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	changed := t.lastError != text
	t.lastError = text
	return changed
}

func (t *troubles) last() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.lastError
}

func (t *troubles) noteMiss() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lastMiss = time.Now()
}

// missedLately reports whether a sync may be one that a reader's miss started.
func (t *troubles) missedLately() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return time.Since(t.lastMiss) < time.Minute
}

// trouble records why a reader failed. Repeats are logged once.
func (d *daemon) trouble(err error, stale bool) {
	if d.troubles.set(err) {
		go d.log.Warn(err.Error())
	}
	if stale {
		d.troubles.noteMiss()
		signal(d.stale)
	}
}
