package daemon

import (
	"sync/atomic"
	"time"
)

// troubles remembers what went wrong last. Images report to it from under their own
// locks, so it takes none.
type troubles struct {
	lastError atomic.Value
	// lastMiss is when a mirror last lacked what a reader needed.
	lastMiss atomic.Pointer[time.Time]
}

// set records the last error, or clears it, and reports whether that changed it.
func (t *troubles) set(err error) bool {
	text := ""
	if err != nil {
		text = err.Error()
	}
	return t.lastError.Swap(text) != text
}

func (t *troubles) last() string {
	text, _ := t.lastError.Load().(string)
	return text
}

// missedLately reports whether a sync may be one that a reader's miss started.
func (t *troubles) missedLately() bool {
	miss := t.lastMiss.Load()
	return miss != nil && time.Since(*miss) < time.Minute
}

// trouble records why a reader failed. Repeats are logged once.
func (d *daemon) trouble(err error, stale bool) {
	if d.troubles.set(err) {
		go d.log.Warn(err.Error())
	}
	if stale {
		d.troubles.lastMiss.Store(new(time.Now()))
		signal(d.stale)
	}
}
