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

	// A delay of its background work lets a server reach its healthy age before it tries again what may have ended the last.
	firstDelay, maxDelay = 2 * healthyAge, time.Hour
	// maxUpdateKills is how many updates in a row may end in a kill before that delay. Those
	// of servers under minGrowth do not count, since running out of memory takes time.
	maxUpdateKills = 5
	minGrowth      = time.Second
)

// restartPolicy decides whether a server that has ended gets a successor, and when.
//
// A kill comes from outside and proves no fault, so kills end a mount only if they keep
// every server from starting, as a memory limit that is too low does. Nor does a crash
// in an update, which may be a mirror's doing: the version that is here can still be served.
type restartPolicy struct {
	crashes, updateCrashes, updateKills int
	// down is when the last server that was ready ended.
	down time.Time
}

// ending is how a server ended.
type ending struct {
	at                      time.Time
	age                     time.Duration
	ready, updating, killed bool
}

// verdict is what follows an ending.
type verdict struct {
	giveUp bool
	// pause comes before the next server, and backgroundDelay before its background work.
	pause, backgroundDelay time.Duration
}

func (p *restartPolicy) after(e ending) (v verdict) {
	if e.ready && e.age >= healthyAge {
		p.crashes = 0
	}
	if e.ready && !e.updating {
		p.updateCrashes, p.updateKills = 0, 0
	}
	if e.ready || p.down.IsZero() {
		p.down = e.at
	}
	switch {
	case e.killed && !e.ready:
		v.pause, v.giveUp = killPause, e.at.Sub(p.down) >= maxOutage
	case e.killed && e.updating && e.age >= minGrowth:
		p.updateKills++
	case e.killed:
	case e.ready && e.updating:
		p.updateCrashes++
	default:
		if p.crashes++; p.crashes > 1 {
			v.pause, v.giveUp = firstPause<<(p.crashes-2), p.crashes >= maxCrashes
		}
	}
	if repeats := max(p.crashes-1, p.updateCrashes-1, p.updateKills-maxUpdateKills+1); repeats > 0 {
		v.backgroundDelay = min(firstDelay<<min(repeats-1, 10), maxDelay)
	}
	return v
}

// updated notes an update that ended with its server alive.
func (p *restartPolicy) updated() { p.updateCrashes, p.updateKills = 0, 0 }
