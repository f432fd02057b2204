package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/deltafs/deltafs/snapshot"
)

// survey works out what a switch does to the visited tree. It belongs to the
// switching goroutine, the only one that changes an inode's version, node or attr.
// A crew only reads it.
type survey struct {
	tree   *tree
	change *change
	comparer
	// returning is set when next is the version that the last switch left.
	returning bool
	// rootLost is set when the names that the kernel has of the root are not known.
	rootLost bool
	// dirsPrinted is set when next has fingerprints of directories.
	dirsPrinted bool
	plans       []*dirPlan
	// linkTargets has the next node of each hard-linked inode that stays.
	linkTargets map[*inode]snapshot.Node
	// relinked has their next parents, since the name that they were found by may go.
	relinked map[*inode]*inode
	oldLinks []*inode
	frozenAt time.Time
}

// dirPlan is the future of a directory that both versions have.
type dirPlan struct {
	dir  *inode
	node snapshot.Node
	attr snapshot.Attr
	// identical is set when fingerprints show that nothing below differs.
	identical bool
	shift     shift
	// listing is the next one, with the inodes that stay. It is nil when the
	// directory was never searched or listed.
	listing *listing
	// judged marks the old listing's children that are dealt with.
	judged       []bool
	changedNames []changedName
	drained      bool
}

// candidate is a name in both versions whose inode may stay.
type candidate struct {
	plan *dirPlan
	old  *inode
	// position is the name's index in the plan's listing.
	position uint32
	same     bool
}

func (c candidate) next() *child { return &c.plan.listing.children[c.position] }

// keep lets the candidate's inode stay.
func (s *survey) keep(c candidate) {
	next := c.next()
	next.inode = c.old
	c.old.stage(place{next.Node, c.position, s.next.serial})
}

func startSurvey(t *tree, next *version) (*survey, error) {
	attr, err := t.admit(next)
	if err != nil {
		return nil, err
	}
	s := &survey{
		tree: t, change: &change{phase: surveying, grown: map[*inode]struct{}{t.root: {}}, lastLinks: map[uint32]*inode{}},
		linkTargets: map[*inode]snapshot.Node{}, relinked: map[*inode]*inode{},
	}
	t.mu.Lock()
	s.restoreRoot()
	if t.closed {
		t.mu.Unlock()
		return nil, ErrUnmounted
	}
	t.change = s.change
	old := t.current.use()
	t.root.stage(place{node: next.Root(), serial: next.serial})
	t.mu.Unlock()
	s.comparer = newComparer(old, next)
	s.returning = next.Identity != "" && next.Identity == s.old.former
	if printer, ok := next.Snapshot.(snapshot.Fingerprinter); ok {
		_, s.dirsPrinted = printer.Fingerprint(next.Root())
	}
	s.plans = []*dirPlan{s.newPlan(&dirPlan{}, t.root, next.Root(), attr)}
	return s, nil
}

// restoreRoot reads the listing that an earlier server had of the root. If the old version
// cannot give it any more, the root counts as empty, so that every name is new. It needs mu.
func (s *survey) restoreRoot() {
	root := s.tree.root
	if err := s.tree.restoreListing(root); err != nil && root.listing == nil {
		s.rootLost, root.listing = true, &listing{lost: err}
		root.base += uint64(root.version.Totals().Nodes) // No reader of the lost listing goes on in the next.
	}
}

func (s *survey) restore(dir *inode) error {
	s.tree.mu.Lock()
	defer s.tree.mu.Unlock()
	return s.tree.restoreListing(dir)
}

func (s *survey) newPlan(above *dirPlan, dir *inode, node snapshot.Node, attr snapshot.Attr) *dirPlan {
	plan := &dirPlan{dir: dir, node: node, attr: attr, identical: above.identical, shift: above.shift}
	if !plan.identical && s.dirsPrinted && snapshot.SameFingerprint(s.old.Snapshot, dir.node, s.next.Snapshot, node) {
		plan.identical, plan.shift = true, s.shiftBetween(dir.node, node)
	}
	return plan
}

func (s *survey) nextListing(plan *dirPlan, before []child) (*listing, error) {
	if shifted := plan.shift.apply(before); shifted != nil {
		return shifted, nil
	}
	entries, err := s.next.ReadDir(plan.node)
	return newListing(entries), err
}

// nextAttr is for a name that was a directory.
func (s *survey) nextAttr(name candidate) (snapshot.Attr, error) {
	if name.plan.identical {
		return name.old.attr, nil
	}
	return s.next.stat(name.next().Node)
}

// catchUp surveys what the tree has gained since the last call.
func (s *survey) catchUp() error {
	s.tree.mu.Lock()
	grown := s.change.grown
	s.change.grown = map[*inode]struct{}{}
	s.tree.mu.Unlock()
	if len(grown) == 0 {
		return nil
	}
	crew, err := s.runCrew(func(w *surveyor) {
		// A directory with no plan is going, or is reached through its parent.
		for _, plan := range s.plans {
			if _, grew := grown[plan.dir]; grew {
				w.walk(plan)
			}
		}
	})
	for _, w := range crew {
		for _, file := range w.undecided {
			if file.same && s.claim(file.old, file.next().Node) {
				s.keep(file)
				s.relinked[file.old] = file.plan.dir
			} else {
				w.note(file.plan, changedName{Name: file.next().Name}, file.old)
			}
		}
		s.plans, s.oldLinks = append(s.plans, w.added...), append(s.oldLinks, w.goneLinks...)
	}
	return err
}

// walk surveys plan's directory and those below it that have no plan yet.
func (w *surveyor) walk(plan *dirPlan) {
	mark := len(w.children)
	w.tree.mu.Lock()
	listing := plan.dir.listing
	if listing != nil {
		w.children = append(w.children, listing.children...)
	}
	w.tree.mu.Unlock()
	if before := w.children[mark:]; listing != nil {
		w.walkOrShare(plan, before)
	}
	w.children = w.children[:mark]
}

func (w *surveyor) walkOrShare(plan *dirPlan, before []child) {
	if len(before) >= minShared && len(w.crew.idle) > 0 {
		own := slices.Clone(before)
		if w.crew.handOver(func(other *surveyor) { other.surveyDir(plan, own) }) {
			return
		}
	}
	w.surveyDir(plan, before)
}

// surveyDir plans the directories below plan's, and has the other names compared.
func (w *surveyor) surveyDir(plan *dirPlan, before []child) {
	if w.pace(); w.crew.failure.Load() != nil {
		return
	}
	first := plan.listing == nil
	if first {
		listing, err := w.nextListing(plan, before)
		if err != nil {
			w.crew.fail(fmt.Errorf("listing a directory of the new version: %w", err))
			return
		}
		plan.listing, plan.judged = listing, make([]bool, len(before))
	}
	after := plan.listing.children
	for i, j := 0, 0; i < len(before) || j < len(after); {
		switch {
		case j == len(after) || i < len(before) && before[i].Name < after[j].Name:
			if old := before[i]; first || !plan.judged[i] && old.inode != nil {
				plan.judged[i] = old.inode != nil
				w.note(plan, changedName{Name: old.Name, Removed: true}, old.inode)
			}
			i++
		case i == len(before) || after[j].Name < before[i].Name:
			if first {
				w.note(plan, changedName{Name: after[j].Name}, nil)
			}
			j++
		default:
			if old := before[i]; old.inode != nil && !plan.judged[i] {
				plan.judged[i] = true
				w.surveyName(candidate{plan: plan, old: old.inode, position: uint32(j)})
			} else if first && old.Type != after[j].Type {
				w.note(plan, changedName{Name: old.Name}, nil)
			}
			i, j = i+1, j+1
		}
	}
}

func (w *surveyor) surveyName(name candidate) {
	next := name.next()
	if !name.old.isDir() {
		name.same = name.plan.identical || w.returning && name.old.carried && name.old.formerNode == next.Node
		if name.same {
			w.conclude(name)
		} else {
			w.compareLater(name)
		}
		return
	}
	if w.crew.failure.Load() != nil {
		return
	}
	attr, err := w.nextAttr(name)
	if err != nil {
		w.crew.fail(fmt.Errorf("%q in the new version: %w", next.Name, err))
		return
	}
	// Without its old listing, what the kernel has cached of a directory is not known.
	if attr.Mode.Type() != snapshot.TypeDir || w.restore(name.old) != nil {
		w.note(name.plan, changedName{Name: next.Name}, name.old)
		return
	}
	w.keep(name)
	plan := w.newPlan(name.plan, name.old, next.Node, attr)
	w.added = append(w.added, plan)
	w.walk(plan)
}

// note adds a changed name, whose old inode may be nil.
func (w *surveyor) note(plan *dirPlan, name changedName, old *inode) {
	if old != nil {
		if name.Old = old.id; old.attr.Mode.Type() == snapshot.TypeSymlink {
			w.goneLinks = append(w.goneLinks, old)
		}
	}
	plan.changedNames = append(plan.changedNames, name)
}

// claim pairs a hard-linked inode with one node of the next version, since the
// switch may split or join its names.
func (s *survey) claim(in *inode, node snapshot.Node) bool {
	if target, claimed := s.linkTargets[in]; claimed {
		return target == node
	}
	if s.next.links[node] != nil {
		return false
	}
	s.linkTargets[in], s.next.links[node] = node, in
	return true
}

// changedDirs returns the directories that the kernel must hear about.
func (s *survey) changedDirs() []*dirPlan {
	var changed []*dirPlan
	for _, plan := range s.plans {
		// A directory's size depends on how its image happens to be packed.
		before := plan.dir.attr
		before.Size = plan.attr.Size
		if len(plan.changedNames) > 0 || before != plan.attr {
			changed = append(changed, plan)
		}
	}
	return changed
}
