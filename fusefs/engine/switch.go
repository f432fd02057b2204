package engine

import (
	"errors"
	"sync"
	"time"
)

// phase is how far a switch has come. docs/internals/switching.md tells why each is needed.
type phase int

const (
	// surveying compares the visited tree with the next version; nothing shows.
	surveying phase = iota
	// draining serves the old version with no caching, while what the kernel has
	// cached of the changed names is invalidated.
	draining
	// frozen holds back requests that would add to the tree, so the survey can end.
	frozen
	// settling serves the new version, while the replaced listings are dropped.
	settling
)

const (
	// linkGrace lets path walks that have read an old symbolic link reach its target.
	linkGrace = 10 * time.Millisecond
	// A freeze ends early if the survey is slow, as when it needs the network. Each
	// further try may take twice as long.
	shortestFreeze, longestFreeze = 25 * time.Millisecond, 800 * time.Millisecond
)

// change is the part of a switch that requests consult, under tree.mu. A nil change
// stands for no switch.
type change struct {
	phase phase
	// grown has the directories that gained a listing or an inode since their survey.
	grown map[*inode]struct{}
	// oldLinks has the symbolic links that go; it is set when frozen.
	oldLinks map[*inode]struct{}
	// lastLinks has the symbolic link that each thread seems to be following.
	lastLinks map[uint32]*inode
	// relisted has the directories whose listing changed; it is set when settling.
	relisted map[*inode]struct{}
	thawed   chan struct{}
}

func (c *change) timeout() time.Duration {
	if c != nil && (c.phase == draining || c.phase == frozen) {
		return 0
	}
	return forever
}

func (c *change) grew(dir *inode) {
	if c != nil && c.phase != settling {
		c.grown[dir] = struct{}{}
	}
}

func (c *change) holdsBack(in *inode) bool {
	if c == nil || c.phase != frozen {
		return false
	}
	_, old := c.oldLinks[in]
	return old
}

// enter lets waiting requests go on, if it ends a freeze.
func (c *change) enter(p phase) {
	if c.phase == frozen {
		close(c.thawed)
	}
	if c.phase = p; p == frozen {
		c.thawed = make(chan struct{})
	}
}

// listingMark returns nanoseconds for the mtime of a directory whose old listing the
// kernel may still hold. It uses a cached listing only while the mtime stays the
// same, so each answer differs, from those of earlier servers too.
func (t *tree) listingMark(dir *inode) (uint32, bool) {
	if t.change == nil {
		return 0, false
	}
	if _, ok := t.change.relisted[dir]; !ok {
		return 0, false
	}
	return t.state.marks.Add(1)%(uint32(time.Second)-1) + 1, true
}

// awaitThaw waits, with mu released, while the tree is frozen.
func (t *tree) awaitThaw(r *request) {
	for t.change != nil && t.change.phase == frozen {
		r.mayTakeLong()
		thawed := t.change.thawed
		t.mu.Unlock()
		<-thawed
		t.mu.Lock()
	}
}

// ErrUnmounted is the error of a switch that comes too late.
var ErrUnmounted = errors.New("the filesystem is unmounted")

// Switch replaces the served generation with next, and returns once no path lookup
// can give the old one. On an error the old one stays, and next is released.
func (fs *FS) Switch(next Generation) error {
	fs.switching.Lock()
	defer fs.switching.Unlock()
	v := newVersion(next, fs.tree.current.serial+1)
	defer v.done()
	s, err := startSurvey(fs.tree, v)
	if err != nil {
		return err
	}
	var changed []changedDir
	if err = fs.prepare(s); err == nil {
		changed, err = fs.reachFlip(s)
	}
	if s.old.done(); err != nil {
		fs.tree.unstage()
		fs.tree.endChange()
		return err
	}
	fs.finishSwitch(changed)
	if s.rootLost { // The names that have gone can only be dropped by their inodes.
		fs.invalidate(fs.tree.leftovers())
	}
	wake(fs.switched)
	return nil
}

// finishSwitch settles, and meanwhile finds the programs that keep the version before.
func (fs *FS) finishSwitch(changed []changedDir) {
	var finding sync.WaitGroup
	finding.Go(fs.findPrograms)
	fs.settle(changed)
	finding.Wait()
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// prepare surveys and drains.
func (fs *FS) prepare(s *survey) error {
	// The first round does the bulk. The second takes what was visited meanwhile, to
	// keep short the time without caching.
	for range 2 {
		if err := s.catchUp(); err != nil {
			return err
		}
	}
	s.enter(draining)
	if err := s.catchUp(); err != nil {
		return err
	}
	fs.drain(s.changedDirs())
	return nil
}

// reachFlip freezes and flips, and returns what is to be settled.
func (fs *FS) reachFlip(s *survey) ([]changedDir, error) {
	if len(s.oldLinks) > 0 {
		fs.tree.awaitRetries()
	}
	if err := s.freeze(); err != nil {
		return nil, err
	}
	changed := s.changedDirs()
	var late []invalidation
	for _, plan := range changed {
		if !plan.drained {
			late = append(late, invalidation{kind: dropAttrs, id: plan.dir.id})
		}
	}
	fs.invalidate(late)
	d, err := s.writeDraft(changed)
	if err != nil {
		return nil, err
	}
	if len(s.oldLinks) > 0 {
		time.Sleep(linkGrace - time.Since(s.frozenAt))
	}
	return s.flip(d)
}

func (s *survey) enter(p phase) {
	s.tree.mu.Lock()
	defer s.tree.mu.Unlock()
	s.change.enter(p)
	if p == frozen {
		s.frozenAt, s.change.oldLinks = time.Now(), map[*inode]struct{}{}
		for _, link := range s.oldLinks {
			s.change.oldLinks[link] = struct{}{}
		}
	}
}

// freeze returns with the tree frozen and wholly surveyed.
func (s *survey) freeze() error {
	for limit := shortestFreeze; ; limit = min(2*limit, longestFreeze) {
		if err := s.catchUp(); err != nil {
			return err
		}
		s.enter(frozen)
		thawed := s.change.thawed
		thaw := time.AfterFunc(limit, func() { s.enter(draining) })
		err := s.catchUp()
		if thaw.Stop() {
			return err
		}
		if <-thawed; err != nil {
			return err
		}
	}
}

// drain makes the kernel ask again for whatever is about to change.
func (fs *FS) drain(changed []*dirPlan) {
	var drops []invalidation
	for _, plan := range changed {
		id := plan.dir.id
		for _, name := range plan.changedNames {
			drops = append(drops, invalidation{kind: dropName, id: id, name: name.Name, subject: name.Old})
		}
		// A reply that carries the directory's attributes may not have been taken in yet.
		// Its caller holds the parent's lock, for which dropping any name there waits.
		if parent := plan.dir.parent; parent != nil {
			drops = append(drops, invalidation{kind: dropName, id: parent.id, name: "."})
		}
		drops = append(drops, invalidation{kind: dropAttrs, id: id, subject: id})
		plan.drained = true
	}
	fs.invalidate(drops)
}

// settle removes what the kernel took in of the old version while draining, and ends the
// switch. The names among it have expired, but would keep that version open.
func (fs *FS) settle(changed []changedDir) {
	t := fs.tree
	var drops []invalidation
	for _, dir := range changed {
		for _, name := range dir.Names {
			if t.lingers(dir.ID, name) {
				drops = append(drops, invalidation{kind: dropName, id: dir.ID, name: name.Name})
			}
		}
		if len(dir.Names) > 0 {
			drops = append(drops, invalidation{kind: dropListing, id: dir.ID})
		}
	}
	fs.invalidate(drops)
	t.state.settled.Store(t.current.serial)
	t.endChange()
}

// lingers reports whether the kernel may still have name for its old inode.
func (t *tree) lingers(dirID uint64, name changedName) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	dir := t.find(dirID)
	if t.held(name.Old) == nil || t.restoreListing(dir) != nil {
		return false
	}
	i, found := dir.listing.find(name.Name)
	return !found || dir.listing.children[i].inode == nil
}

func (t *tree) endChange() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.change != nil {
		t.change.enter(settling)
		t.change = nil
	}
}
