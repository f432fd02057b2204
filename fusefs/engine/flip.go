package engine

import (
	"slices"
	"time"
)

// draft is what a flip will do. It is written down first, so that one store decides which
// version a successor serves.
type draft struct {
	notes
	changed []*dirPlan
	// retired has the listings that the flip replaces.
	retired []pastListing
}

// writeDraft lets requests go on while it writes, since the listings can take megabytes.
func (s *survey) writeDraft(changed []*dirPlan) (draft, error) {
	t := s.tree
	t.mu.Lock()
	t.freeReleased()
	t.past.trim()
	d := s.takeNotes(changed)
	t.mu.Unlock()
	return d, t.notebook.write(s.next.serial, d.notes)
}

// flip is the one step: it moves all that stays to the next version.
func (s *survey) flip(d draft) ([]changedDir, error) {
	t := s.tree
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil, ErrUnmounted
	}
	if len(listedDirs(d.changed)) > len(d.retired) { // A reader has begun one since.
		d = s.takeNotes(d.changed)
		if err := t.notebook.write(s.next.serial, d.notes); err != nil {
			return nil, err
		}
	}
	d.OnOldLink = s.onOldLinks() // Some of those walks may have ended.
	for in, dir := range s.relinked {
		in.parent, in.parentID = dir, dir.id
	}

	t.state.began[s.next.serial%2] = time.Now().UnixNano()
	t.state.current.Store(s.next.serial)

	t.current.done()
	t.current, t.versions[s.next.serial] = s.next.use(), s.next
	t.beginEpoch()
	t.past.add(d.retired)
	t.restarts.removed = d.Removed
	for _, plan := range s.plans {
		plan.dir.attr.Size, plan.dir.listing = plan.attr.Size, plan.listing
	}
	t.advance(s.old)
	t.keepLeft(s.old, d.Changed)
	t.beginSettling(d.notes)
	return d.Changed, nil
}

// listedDirs returns the directories whose old listing a reader may be inside.
func listedDirs(changed []*dirPlan) (dirs []*inode) {
	for _, plan := range changed {
		if len(plan.changedNames) > 0 && plan.dir.listed() {
			dirs = append(dirs, plan.dir)
		}
	}
	return dirs
}

// takeNotes needs mu.
func (s *survey) takeNotes(changed []*dirPlan) draft {
	t := s.tree
	d := draft{notes: notes{Keys: map[uint32]string{s.next.serial: s.next.Key}, Epochs: t.epochs}, changed: changed}
	for serial, v := range t.versions {
		d.Keys[serial] = v.Key
	}
	for _, plan := range changed {
		dir := changedDir{ID: plan.dir.id, Attr: plan.attr, Base: plan.dir.base, Names: plan.changedNames}
		if len(dir.Names) > 0 {
			dir.Base = baseAfter(plan.dir, plan.listing)
		}
		d.Changed = append(d.Changed, dir)
	}
	for _, dir := range listedDirs(changed) {
		d.retired = append(d.retired, t.retire(dir))
	}
	d.Past = slices.Concat(t.past.oldestFirst, d.retired)
	s.noteRemovals(&d.notes)
	return d
}

// advance moves the staged inodes of old to the current version, and leaves the rest behind.
func (t *tree) advance(old *version) {
	t.current.former = old.Identity
	var held int64
	for _, in := range t.inodes {
		switch {
		case in == nil || in.version != old:
		case in.staged.serial != t.current.serial:
			t.leaveBehind(in)
		default:
			in.formerNode, in.carried, in.place = in.node, true, in.staged
			if in.version = t.current; in.lookups > 0 {
				held++
			}
		}
	}
	t.current.users.Add(held)
	old.users.Add(-held) // The survey still uses it.
}

// unstage undoes the survey of a switch that failed, since the next has the same serial number.
func (t *tree) unstage() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, in := range t.inodes {
		if in != nil {
			in.staged.unset()
		}
	}
	if l := t.root.listing; l != nil && l.lost != nil {
		t.root.listing = nil
	}
}

// beginSettling does the part of a flip that a successor repeats from the notes.
func (t *tree) beginSettling(n notes) {
	t.change.relisted = map[*inode]struct{}{}
	for _, changed := range n.Changed {
		dir := t.find(changed.ID)
		dir.attr, dir.base, dir.epoch = changed.Attr, changed.Base, epoch(t.current.serial)
		if len(changed.Names) > 0 {
			t.change.relisted[dir] = struct{}{}
		}
	}
	for _, pid := range n.OnOldLink {
		t.restarts.onOldLink[pid] = struct{}{}
	}
	t.change.enter(settling)
}
