package keeper

import "time"

const (
	// maxCrashes is how many servers in a row may end by their own fault.
	maxCrashes = 5
	firstPause = 100 * time.Millisecond
	// healthyAge is how long a server must last for its end to begin a new count.
	healthyAge = time.Minute
	// maxOutage is how long servers may be killed before any of them is ready.
	maxOutage = 20 * time.Second
	killPause = 10 * time.Millisecond
)

// patience decides whether a server that has ended gets a successor. A kill comes from
// outside and proves no fault, so kills count only while they keep every server from
// starting, as a memory limit that is too low does.
type patience struct {
	crashes int
	// down is when the last server that was ready ended.
	down time.Time
}

// ending is how a server ended.
type ending struct {
	at            time.Time
	age           time.Duration
	ready, killed bool
}

// after returns the pause before the next server, or false if there is to be none.
func (p *patience) after(e ending) (time.Duration, bool) {
	if e.ready || p.down.IsZero() {
		p.down = e.at
	}
	if e.ready && e.age >= healthyAge {
		p.crashes = 0
	}
	switch {
	case e.killed && e.ready:
		return 0, true
	case e.killed:
		return killPause, e.at.Sub(p.down) < maxOutage
	}
	if p.crashes++; p.crashes == 1 {
		return 0, true
	}
	return firstPause << (p.crashes - 2), p.crashes < maxCrashes
}
