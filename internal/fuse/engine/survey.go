package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/deltafs/deltafs/snapshot"
)

// survey works out what a switch does to the visited tree. It belongs to the
// switching goroutine, the only one that changes an inode's version, node or attr.
type survey struct {
	tree      *tree
	change    *change
	old, next *version
	plans     []*dirPlan
	planOf    map[*inode]*dirPlan
	// linkTargets has the next node of each hard-linked inode that stays.
	linkTargets map[*inode]snapshot.Node
	oldLinks    []*inode
	frozenAt    time.Time
}

// dirPlan is the future of a directory that both versions have.
type dirPlan struct {
	dir  *inode
	node snapshot.Node
	attr snapshot.Attr
	// identical is set when fingerprints show that nothing below differs.
	identical bool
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
	next *child
	same bool
}

func startSurvey(t *tree, next *version) (*survey, error) {
	attr, err := statRoot(next)
	if err != nil {
		return nil, err
	}
	s := &survey{
		tree: t, change: &change{phase: surveying, grown: map[*inode]struct{}{t.root: {}}, lastLinks: map[uint32]*inode{}},
		next: next, planOf: map[*inode]*dirPlan{}, linkTargets: map[*inode]snapshot.Node{},
	}
	if err := s.restore(t.root); err != nil {
		return nil, err
	}
	t.mu.Lock()
	if t.closed {
		t.mu.Unlock()
		return nil, errUnmounted
	}
	t.change, s.old = s.change, t.current.use()
	t.mu.Unlock()
	s.addPlan(t.root, next.Root(), attr, false)
	return s, nil
}

func (s *survey) restore(dir *inode) error {
	s.tree.mu.Lock()
	defer s.tree.mu.Unlock()
	return s.tree.restoreListing(dir)
}

func (s *survey) addPlan(dir *inode, node snapshot.Node, attr snapshot.Attr, identical bool) *dirPlan {
	identical = identical || snapshot.SameFingerprint(s.old.Snapshot, dir.node, s.next.Snapshot, node)
	plan := &dirPlan{dir: dir, node: node, attr: attr, identical: identical}
	s.plans = append(s.plans, plan)
	s.planOf[dir] = plan
	return plan
}

// catchUp surveys what the tree has gained since the last call.
func (s *survey) catchUp() error {
	s.tree.mu.Lock()
	grown := s.change.grown
	s.change.grown = map[*inode]struct{}{}
	s.tree.mu.Unlock()

	files := s.startComparing()
	var err error
	for dir := range grown {
		// A directory with no plan is going, or is reached through its parent.
		if plan := s.planOf[dir]; plan != nil && err == nil {
			err = s.surveyDir(plan, files)
		}
	}
	for _, run := range files.wait() {
		for _, file := range run {
			if file.same && s.claim(file.old, file.next.Node) {
				file.next.inode = file.old
			} else {
				s.note(file.plan, changedName{Name: file.next.Name}, file.old)
			}
		}
	}
	return err
}

// surveyDir plans the directories below plan's, and has the other names compared.
func (s *survey) surveyDir(plan *dirPlan, files *comparison) error {
	s.tree.mu.Lock()
	searched := plan.dir.listing != nil
	var before []child
	if searched {
		before = slices.Clone(plan.dir.listing.children)
	}
	s.tree.mu.Unlock()
	if !searched {
		return nil
	}
	first := plan.listing == nil
	if first {
		entries, err := s.next.ReadDir(plan.node)
		if err != nil {
			return fmt.Errorf("listing a directory of the new version: %w", err)
		}
		plan.listing, plan.judged = newListing(entries), make([]bool, len(before))
	}
	after := plan.listing.children
	for i, j := 0, 0; i < len(before) || j < len(after); {
		switch {
		case j == len(after) || i < len(before) && before[i].Name < after[j].Name:
			if old := before[i]; first || !plan.judged[i] && old.inode != nil {
				plan.judged[i] = old.inode != nil
				s.note(plan, changedName{Name: old.Name, Removed: true}, old.inode)
			}
			i++
		case i == len(before) || after[j].Name < before[i].Name:
			if first {
				s.note(plan, changedName{Name: after[j].Name}, nil)
			}
			j++
		default:
			if old := before[i]; old.inode != nil && !plan.judged[i] {
				plan.judged[i] = true
				if err := s.surveyName(candidate{plan: plan, old: old.inode, next: &after[j]}, files); err != nil {
					return err
				}
			} else if first && old.Type != after[j].Type {
				s.note(plan, changedName{Name: old.Name}, nil)
			}
			i, j = i+1, j+1
		}
	}
	return nil
}

func (s *survey) surveyName(name candidate, files *comparison) error {
	if !name.old.isDir() {
		files.add(name)
		return nil
	}
	attr, err := s.next.Stat(name.next.Node)
	if err != nil {
		return fmt.Errorf("%q in the new version: %w", name.next.Name, err)
	}
	// Without its old listing, what the kernel has cached of a directory is not known.
	if attr.Mode.Type() != snapshot.TypeDir || s.restore(name.old) != nil {
		s.note(name.plan, changedName{Name: name.next.Name}, name.old)
		return nil
	}
	name.next.inode = name.old
	return s.surveyDir(s.addPlan(name.old, name.next.Node, attr, name.plan.identical), files)
}

// note adds a changed name, whose old inode may be nil.
func (s *survey) note(plan *dirPlan, name changedName, old *inode) {
	if old != nil {
		if name.Old = old.id; old.attr.Mode.Type() == snapshot.TypeSymlink {
			s.oldLinks = append(s.oldLinks, old)
		}
	}
	plan.changedNames = append(plan.changedNames, name)
}

// claim pairs a hard-linked inode with one node of the next version, since the
// switch may split or join its names.
func (s *survey) claim(in *inode, node snapshot.Node) bool {
	if in.attr.Nlink <= 1 {
		return true
	}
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
