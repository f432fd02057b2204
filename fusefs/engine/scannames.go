package engine

import (
	"slices"
	"time"
)

// A program such as git status knows the names, and looks each one up, often on many threads.
// Once it has been through enough directories, the last lookup in each waits while the scout
// lists a stretch of those that follow. The thread's next request then comes from beyond that.

// noteLookup is told of each lookup in dir. The caller has mu, which is released meanwhile.
func (h *handler) noteLookup(r *request, dir *inode) {
	l := dir.listing
	if l == nil || dir.listed() {
		return
	}
	// The first lookup came before there was a listing.
	if l.lookups++; l.lookups != len(l.children)-1 || slices.ContainsFunc(l.children, child.isDir) {
		return
	}
	s := h.scanner.scan.Load()
	if s == nil && h.scanner.followNames() && h.scannable(dir.version) {
		h.startScan(r, &scan{version: dir.version, asked: make(chan *stretch)}, h.leadByName)
	}
	if s == nil || s.asked == nil || dir.scouted || dir.version != s.version {
		return
	}
	h.mu.Unlock()
	defer h.mu.Lock()
	r.mayTakeLong()
	next := newStretch(0)
	next.after = dir
	select {
	case s.asked <- next:
		next.await()
	case <-time.After(maxHoldUp):
	}
}

// followNames reports whether one more directory makes the streak long enough for a scan.
func (s *scanner) followNames() bool {
	if s.namedStreak++; time.Since(s.lastNamed) > scanPatience {
		s.namedStreak = 0
	}
	s.lastNamed = time.Now()
	return s.worthScout(s.namedStreak)
}

// leadByName plans the stretches that lookups ask for.
func (h *handler) leadByName(s *scan, planned chan<- *stretch) {
	for !s.failed.Load() {
		select {
		case this := <-s.asked:
			h.mu.Lock()
			this.dirs, _ = h.plan(s, this.after)
			if h.mu.Unlock(); len(this.dirs) == 0 {
				close(this.ready)
			} else {
				planned <- this
			}
		case <-time.After(scanPatience):
			return
		}
	}
}
