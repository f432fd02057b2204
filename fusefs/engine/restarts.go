package engine

import (
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"time"

	"github.com/deltafs/deltafs/snapshot"
)

// dentry is a name in a directory, as the kernel caches it.
type dentry struct {
	Dir  uint64
	Name string
}

// restarts saves path walks that straddle a switch. One that read an old symbolic
// link may reach the link's target just after that was removed, though the path as
// a whole is in both versions. On ESTALE the kernel walks the whole path again, once,
// so a thread must be told neither too seldom nor too often. It is guarded by tree.mu.
type restarts struct {
	removed map[dentry]removal
	told    *toldLog
	// onOldLink has the threads that seem to be following a link which was replaced.
	onOldLink map[uint32]struct{}
	// retrying has, for each thread that is on its second walk, when that began.
	retrying map[uint32]time.Time
}

type removal struct {
	// Serial is that of the first version without the name, and Old the node id that it had.
	Serial uint32
	Old    uint64
	Until  time.Time
}

// toldLog has the latest answers of ESTALE. It is in the shared state, since a thread's
// second walk may be served by a successor.
type toldLog struct {
	next    uint64
	entries [2048]toldEntry
}

type toldEntry struct {
	// key is a hash of the removal and the thread, and unique names the request.
	key, unique uint64
	// again is set if the kernel may have spent this ESTALE on revalidating its cached name.
	// It then asks once more in the same walk.
	again bool
}

const (
	// restartPeriod is how long a walk may be held up between two components.
	restartPeriod = 5 * time.Second
	// retryPeriod is how long a second walk may hold up the next switch.
	retryPeriod = time.Second
)

func newRestarts(told *toldLog) restarts {
	return restarts{removed: map[dentry]removal{}, told: told, onOldLink: map[uint32]struct{}{}, retrying: map[uint32]time.Time{}}
}

type absence int

const (
	answerCached absence = iota
	answerUncached
	restartWalk
)

// judgeAbsence decides how to tell r that a name is missing.
func (t *tree) judgeAbsence(r *request, name dentry) absence {
	removed, ok := t.restarts.removed[name]
	if !ok {
		return answerCached
	}
	hash := fnv.New64a()
	fmt.Fprintln(hash, name.Dir, name.Name, removed.Serial, r.Pid)
	entry := toldEntry{key: hash.Sum64(), unique: r.Unique}
	log, times, again := t.restarts.told, 0, false
	for _, earlier := range &log.entries {
		if earlier.key == entry.key && earlier.unique == r.Unique {
			return restartWalk // This is a replay.
		} else if earlier.key == entry.key {
			times, again = times+1, earlier.again
		}
	}
	// The kernel may have spent the first answer on revalidating its cached name.
	allowed := 1
	if _, onOldLink := t.restarts.onOldLink[r.Pid]; again && onOldLink {
		allowed = 2
	}
	switch {
	case times >= allowed:
		return answerUncached
	case time.Now().After(removed.Until):
		t.restarts.forgetExpired()
		return answerCached
	}
	entry.again = t.held(removed.Old) != nil
	log.entries[log.next%uint64(len(log.entries))] = entry
	log.next++
	t.restarts.retrying[r.Pid] = time.Now()
	return restartWalk
}

// followWalk notes that a thread's lookup has found in, or nothing.
func (t *tree) followWalk(pid uint32, in *inode) {
	if in != nil && in.isDir() {
		return
	}
	delete(t.restarts.onOldLink, pid)
	if in == nil || in.attr.Mode.Type() != snapshot.TypeSymlink {
		delete(t.restarts.retrying, pid)
		if t.change != nil {
			delete(t.change.lastLinks, pid)
		}
	} else if t.change.timeout() == 0 {
		t.change.lastLinks[pid] = in
	}
}

// awaitRetries lets second walks end, which could not be saved from another switch.
func (t *tree) awaitRetries() {
	for end := time.Now().Add(retryPeriod); time.Now().Before(end); time.Sleep(pollPause) {
		t.mu.Lock()
		t.restarts.forgetExpired()
		none := len(t.restarts.retrying) == 0
		t.mu.Unlock()
		if none {
			return
		}
	}
}

func (r *restarts) forgetExpired() {
	now := time.Now()
	maps.DeleteFunc(r.removed, func(_ dentry, removed removal) bool { return now.After(removed.Until) })
	maps.DeleteFunc(r.retrying, func(_ uint32, began time.Time) bool { return now.Sub(began) > retryPeriod })
	if len(r.removed) == 0 {
		clear(r.onOldLink)
	}
}

// noteRemovals adds to the notes of a switch what its restarts need.
func (s *survey) noteRemovals(n *notes) {
	s.tree.restarts.forgetExpired()
	n.Removed = maps.Clone(s.tree.restarts.removed)
	if len(s.oldLinks) == 0 {
		return
	}
	until := time.Now().Add(restartPeriod)
	for _, dir := range n.Changed {
		for _, name := range dir.Names {
			if name.Removed {
				n.Removed[dentry{dir.ID, name.Name}] = removal{s.next.serial, name.Old, until}
			}
		}
	}
	n.OnOldLink = s.onOldLinks()
}

// onOldLinks returns the threads that seem to be following a link which goes.
func (s *survey) onOldLinks() (pids []uint32) {
	for pid, link := range s.change.lastLinks {
		if slices.Contains(s.oldLinks, link) {
			pids = append(pids, pid)
		}
	}
	return pids
}
