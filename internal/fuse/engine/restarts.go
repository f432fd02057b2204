package engine

import (
	"maps"
	"strings"
	"time"
)

// dentry is a name in a directory, as the kernel caches it.
type dentry struct {
	dir  uint64
	name string
}

// restarts saves path walks that straddle a switch. One that read an old symbolic
// link may reach the link's target just after that was removed, though the path as
// a whole is in both versions. On ESTALE the kernel walks the whole path again, once.
//
// If the kernel still has the target's old name, it takes the first ESTALE only as a
// reason to ask again. So a thread that is known to be on an old link gets a second.
type restarts struct {
	// until has the end of the period for each removed name.
	until map[dentry]time.Time
	told  map[restart]int
	// onOldLink has the threads whose last symbolic link is one that was replaced.
	onOldLink map[uint32]struct{}
}

type restart struct {
	dentry
	pid uint32
}

// restartPeriod is how long a walk may be held up between two components.
const restartPeriod = 5 * time.Second

type absence int

const (
	answerCached absence = iota
	answerUncached
	restartWalk
)

func (r *restarts) judge(name dentry, pid uint32) absence {
	until, removed := r.until[name]
	if !removed {
		return answerCached
	}
	key := restart{name, pid}
	told := r.told[key]
	if _, walking := r.onOldLink[pid]; told > 1 || told == 1 && !walking {
		return answerUncached
	}
	if time.Now().After(until) {
		r.forgetExpired()
		return answerCached
	}
	key.name = strings.Clone(key.name) // It lies in the request's buffer.
	r.told[key]++
	return restartWalk
}

// expect starts a period in which lookups of the removed names restart.
func (r *restarts) expect(removed []dentry, onOldLink []uint32) {
	if r.forgetExpired(); len(r.until) == 0 {
		*r = restarts{until: map[dentry]time.Time{}, told: map[restart]int{}, onOldLink: map[uint32]struct{}{}}
	}
	until := time.Now().Add(restartPeriod)
	for _, name := range removed {
		r.until[name] = until
	}
	for _, pid := range onOldLink {
		r.onOldLink[pid] = struct{}{}
	}
}

func (r *restarts) forgetExpired() {
	now := time.Now()
	maps.DeleteFunc(r.until, func(_ dentry, until time.Time) bool { return now.After(until) })
	maps.DeleteFunc(r.told, func(key restart, _ int) bool { return r.until[key.dentry].IsZero() })
}
