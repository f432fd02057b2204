package engine

import (
	"sync/atomic"
	"time"
)

// Scout is another process, which lists directories of the mount.
type Scout interface {
	// List returns when the kernel has cached the directories, which are paths within the mount.
	List(dirs []string) error
	Close()
}

const (
	// listingsBeforeScan is how many directories must be listed in depth-first order.
	listingsBeforeScan = 128
	// maxStretchesAhead bounds the work that is done in vain after a scan has ended.
	maxStretchesAhead = 4
	// maxHoldUp is how long a reader waits for the scout before it lists for itself.
	maxHoldUp = 100 * time.Millisecond
	// scanPatience is how long a scan lasts with no sign of its reader. Until then the
	// scout keeps the connection, even of a mount that is gone.
	scanPatience = 500 * time.Millisecond
)

// scanner notices a program that walks the tree, and keeps a scout ahead of it, so that
// the round trips of many listings overlap. It is guarded by tree.mu.
type scanner struct {
	// startScout is nil if there can be none.
	startScout func() (Scout, error)
	// last was listed last, after streak others in depth-first order.
	last   *inode
	streak int
	// namedStreak counts the directories in a row whose names were all looked up, until lastNamed.
	namedStreak int
	lastNamed   time.Time
	// failures counts the scouts that could not start. Each doubles the streak that is needed.
	failures int
	// scan is the one under way, or nil. It may be read without tree.mu.
	scan atomic.Pointer[scan]
}

// scan follows one reader, which makes no request for what the scout has listed. So the
// directories are cut into stretches, and between each two a small one is left to the
// reader. Its request for that milestone tells how far it has come.
type scan struct {
	version *version
	// milestones leads to the stretch that follows each. It is guarded by tree.mu.
	milestones map[*inode]*stretch
	// reached is the number of the stretch that the reader is in.
	reached atomic.Int64
	moved   chan struct{}
	// asked takes the place of milestones for a reader that lists nothing.
	asked chan *stretch
	// failed is set once the scout could not list a stretch.
	failed atomic.Bool
}

type stretch struct {
	number int64
	// after is the directory that it follows, if it was asked for.
	after *inode
	dirs  []*inode
	// ready is closed when the kernel has all that it will get unasked.
	ready chan struct{}
}

func newStretch(number int64) *stretch { return &stretch{number: number, ready: make(chan struct{})} }

// endListing notes that the kernel has all of dir's inodes, and has asked for more with r.
func (h *handler) endListing(r *request, dir *inode) {
	h.mu.Lock()
	if dir.scouted {
		h.mu.Unlock()
		return
	}
	s, next := h.scanner.scan.Load(), (*stretch)(nil)
	if s != nil {
		next = s.milestones[dir]
		delete(s.milestones, dir)
	} else if h.scanner.follow(dir) && h.scannable(dir.version) {
		h.startScan(r, &scan{version: dir.version, milestones: map[*inode]*stretch{}, moved: make(chan struct{}, 1)},
			func(s *scan, planned chan<- *stretch) { h.lead(s, dir, planned) })
	}
	if next != nil {
		h.pusher.credit = 0 // The milestone is the next probe.
	}
	h.mu.Unlock()
	if next != nil {
		s.enter(next)
	}
	h.pushAfterListing(r, dir)
}

// follow reports whether dir makes the streak long enough for a scan.
func (s *scanner) follow(dir *inode) bool {
	// The order is depth-first if the last one lies below dir's parent, and not in a later branch.
	branch := s.last
	for branch != nil && branch != dir.parent && branch.parent != dir.parent {
		branch = branch.parent
	}
	if s.streak++; branch == nil || branch != dir.parent && branch.position > dir.position {
		s.streak = 0
	}
	s.last = dir
	return s.worthScout(s.streak)
}

func (s *scanner) worthScout(streak int) bool {
	return s.startScout != nil && streak>>s.failures >= listingsBeforeScan
}

// enter holds the reader back, since listing beside the scout would do the work twice.
func (s *scan) enter(next *stretch) {
	s.reached.Store(next.number)
	wake(s.moved)
	next.await()
}

func (s *stretch) await() {
	select {
	case <-s.ready:
	case <-time.After(maxHoldUp):
	}
}

// awaitReader reports whether the reader came near enough for a stretch to be worth listing.
func (s *scan) awaitReader(number, maxAhead int64) bool {
	for {
		if reached := s.reached.Load(); number <= reached+min(reached+1, maxAhead) {
			return true
		}
		select {
		case <-s.moved:
		case <-time.After(scanPatience):
			return false
		}
	}
}

// startScan starts the scout while the reader's request keeps the mount in use. The caller
// has mu, which is released meanwhile.
func (h *handler) startScan(r *request, s *scan, lead func(s *scan, planned chan<- *stretch)) {
	h.scanner.scan.Store(s)
	h.scanner.streak, h.scanner.namedStreak = 0, 0
	r.mayTakeLong() // Nor may the scout inherit a colocated worker's priority.
	h.mu.Unlock()
	scout, err := h.scanner.startScout()
	h.mu.Lock()
	if err != nil {
		h.scanner.scan.Store(nil) // Readers list for themselves.
		h.scanner.failures++
		return
	}
	// While one stretch is listed, the next is planned and the one before is filled.
	planned, listed := make(chan *stretch), make(chan *stretch, maxStretchesAhead)
	h.running.Go(func() {
		lead(s, planned)
		close(planned)
	})
	h.running.Go(func() {
		for next := range planned {
			if s.failed.Load() || !h.sendScout(scout, s.version, next.dirs) {
				s.failed.Store(true)
			}
			listed <- next
		}
		close(listed)
	})
	h.running.Go(func() {
		for next := range listed {
			if s.asked == nil { // A program that only looks names up has not shown that it reads.
				h.pushAhead(next.dirs)
			}
			close(next.ready)
		}
		scout.Close()
		h.scanner.scan.Store(nil)
	})
}

// lead plans one stretch after another. The first is left to the reader, which gives
// the scout time to start.
func (h *handler) lead(s *scan, at *inode, planned chan<- *stretch) {
	maxAhead := int64(maxStretchesAhead)
	for this := newStretch(0); at != nil && !s.failed.Load() && s.awaitReader(this.number, maxAhead); {
		next := newStretch(this.number + 1)
		h.mu.Lock()
		if this.dirs, at = h.plan(s, at); at != nil {
			if s.milestones[at], maxAhead = next, maxStretchesAhead; at.listing == nil {
				maxAhead = 0 // What follows it is not known until the reader has listed it.
			}
		}
		h.mu.Unlock()
		if this.number > 0 {
			planned <- this
		}
		this = next
	}
}

// sendScout reports whether the scout has listed dirs.
func (t *tree) sendScout(scout Scout, v *version, dirs []*inode) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.scannable(v) {
		return false
	}
	paths := make([]string, len(dirs))
	for i, dir := range dirs {
		dir.scouted, paths[i] = true, dir.path()
	}
	t.mu.Unlock()
	err := scout.List(paths)
	t.mu.Lock()
	for _, dir := range dirs {
		dir.scouted = false
	}
	return err == nil
}
