package fusefs

import (
	"errors"
	"time"

	"github.com/deltafs/deltafs/snapshot"
)

// phase is how far a switch has come. docs/architecture.md tells why each is needed.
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

// linkGrace lets path walks that have read an old symbolic link reach its target.
const linkGrace = 10 * time.Millisecond

// change is the part of a switch that requests consult, under tree.mu. A nil change
// stands for no switch.
type change struct {
	phase phase
	// grown has the directories that gained a listing or an inode since their survey.
	grown map[*inode]struct{}
	// oldLinks has the symbolic links that go; it is set when frozen.
	oldLinks map[*inode]struct{}
	// relisted has the directories whose listing changed; it is set when settling.
	relisted map[*inode]struct{}
	marks    uint32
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

// listingMark returns nanoseconds for the mtime of a directory whose old listing the
// kernel may still hold. It uses a cached listing only while the mtime stays the
// same, so each answer differs.
func (c *change) listingMark(dir *inode) (uint32, bool) {
	if c == nil {
		return 0, false
	}
	if _, ok := c.relisted[dir]; !ok {
		return 0, false
	}
	c.marks = c.marks%(uint32(time.Second)-1) + 1
	return c.marks, true
}

// awaitFlip waits, with mu released, while the tree is frozen.
func (t *tree) awaitFlip() {
	for t.change != nil && t.change.phase == frozen {
		thawed := t.change.thawed
		t.mu.Unlock()
		<-thawed
		t.mu.Lock()
	}
}

var errUnmounted = errors.New("the filesystem is unmounted")

// Switch replaces the served snapshot with next, and returns once no path lookup
// can give the old one. On an error the old one stays. Release, which may be nil,
// is called when next is of no more use, even if Switch fails.
//
// Switch compares the content of every file that was ever looked up, unless
// fingerprints agree; readers go on meanwhile.
func (fs *FS) Switch(next snapshot.Snapshot, release func()) error {
	fs.switching.Lock()
	defer fs.switching.Unlock()
	v := newVersion(next, release)
	defer v.done()
	s, err := startSurvey(fs.tree, v)
	if err != nil {
		return err
	}
	defer s.end()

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

	s.enter(frozen)
	frozenAt := time.Now()
	if err := s.catchUp(); err != nil {
		return err
	}
	changed := s.changedDirs()
	for _, plan := range changed {
		if !plan.drained {
			fs.dropAttrs(plan.dir)
		}
	}
	if len(s.oldLinks) > 0 {
		time.Sleep(linkGrace - time.Since(frozenAt))
	}
	if err := s.flip(changed); err != nil {
		return err
	}
	fs.settle(changed)
	return nil
}

// drain makes the kernel ask again for whatever is about to change.
func (fs *FS) drain(changed []*dirPlan) {
	for _, plan := range changed {
		for _, name := range plan.changedNames {
			fs.dropName(plan.dir, name.name)
		}
		if plan.dir.parent != nil {
			fs.awaitReplies(plan.dir.parent)
		}
		fs.dropAttrs(plan.dir)
		plan.drained = true
	}
}

// settle removes what the kernel took in of the old version while draining. The
// names among it have expired, but would keep that version open.
func (fs *FS) settle(changed []*dirPlan) {
	for _, plan := range changed {
		for _, name := range plan.changedNames {
			if fs.tree.lingers(plan.dir, name) {
				fs.dropName(plan.dir, name.name)
			}
		}
		if len(plan.changedNames) > 0 {
			fs.awaitReplies(plan.dir)
			fs.dropListing(plan.dir)
		}
	}
}

// lingers reports whether the kernel may still have name for its old inode.
func (t *tree) lingers(dir *inode, name changedName) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if name.old == nil || name.old.lookups == 0 {
		return false
	}
	i, found := dir.listing.find(name.name)
	return !found || dir.listing.children[i].inode == nil
}

// The kernel's answers to invalidations are of no use: ENOENT means that it had
// nothing cached, and anything else that the mount is gone.

func (fs *FS) dropName(dir *inode, name string) {
	fs.tree.invalidations.Add(1)
	fs.kernel.EntryNotify(dir.id, name)
}

// awaitReplies returns once the kernel has taken in the lookups and listings of dir
// that were already answered: they hold the lock that dropping a name needs. It must
// not be called while frozen, when such requests wait for the switch.
func (fs *FS) awaitReplies(dir *inode) { fs.dropName(dir, ".") }

func (fs *FS) dropAttrs(dir *inode) {
	fs.tree.invalidations.Add(1)
	fs.kernel.InodeNotify(dir.id, -1, 0)
}

func (fs *FS) dropListing(dir *inode) {
	fs.tree.invalidations.Add(1)
	fs.kernel.InodeNotify(dir.id, 0, 0)
}

func (s *survey) enter(p phase) {
	s.tree.mu.Lock()
	defer s.tree.mu.Unlock()
	s.change.phase = p
	if p == frozen {
		s.change.oldLinks = map[*inode]struct{}{}
		for _, link := range s.oldLinks {
			s.change.oldLinks[link] = struct{}{}
		}
	}
}

// flip is the one step: it moves all that stays to the next version.
func (s *survey) flip(changed []*dirPlan) error {
	t := s.tree
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return errUnmounted
	}
	t.past.trim()
	s.change.relisted = map[*inode]struct{}{}
	var removed []dentry
	for _, plan := range changed {
		for _, name := range plan.changedNames {
			s.change.relisted[plan.dir] = struct{}{}
			if name.removed {
				removed = append(removed, dentry{plan.dir.id, name.name})
			}
		}
	}
	if len(s.oldLinks) > 0 {
		t.restarts.expect(removed)
	}
	for _, plan := range s.plans {
		t.apply(plan, s.next)
	}
	t.current.done()
	t.current = s.next.use()
	s.change.phase = settling
	close(s.change.thawed)
	return nil
}

func (t *tree) apply(plan *dirPlan, next *version) {
	dir := plan.dir
	dir.moveTo(next, plan.node)
	dir.attr = plan.attr
	if plan.listing == nil {
		return
	}
	if len(plan.changedNames) > 0 {
		t.retire(dir)
		plan.listing.base = dir.listing.end()
	} else {
		plan.listing.base, plan.listing.listed = dir.listing.base, dir.listing.listed
	}
	dir.listing = plan.listing
	for _, c := range dir.listing.children {
		if c.inode != nil {
			c.inode.moveTo(next, c.Node)
		}
	}
}

func (in *inode) moveTo(next *version, node snapshot.Node) {
	if in.lookups > 0 && in.version != next {
		next.use()
		in.version.done()
	}
	in.version, in.node = next, node
}

// end finishes or abandons the switch.
func (s *survey) end() {
	s.tree.mu.Lock()
	defer s.tree.mu.Unlock()
	if s.change.phase != settling {
		close(s.change.thawed)
	}
	s.tree.change = nil
	s.old.done()
}
