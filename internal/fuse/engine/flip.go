package engine

import "slices"

// flip is the one step: it moves all that stays to the next version. First it writes down
// everything that it will do, so one store decides which version a successor serves.
func (s *survey) flip(changed []*dirPlan) ([]changedDir, error) {
	t := s.tree
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return nil, errUnmounted
	}
	t.freeReleased()
	t.past.trim()
	n, retired := s.takeNotes(changed)
	if err := t.notebook.write(s.next.serial, n); err != nil {
		return nil, err
	}
	for in, dir := range s.relinked {
		in.parent, in.parentID = dir, dir.id
	}

	t.state.current.Store(s.next.serial)

	t.current.done()
	t.current, t.versions[s.next.serial] = s.next.use(), s.next
	t.past.add(retired)
	t.restarts.removed = n.Removed
	for _, plan := range s.plans {
		plan.dir.attr.Size, plan.dir.listing = plan.attr.Size, plan.listing
	}
	t.advance(s.old)
	t.beginSettling(n)
	return n.Changed, nil
}

// takeNotes also returns the listings that the flip replaces.
func (s *survey) takeNotes(changed []*dirPlan) (n notes, retired []pastListing) {
	t := s.tree
	n = notes{Keys: map[uint32]string{s.next.serial: s.next.Key}}
	for serial, v := range t.versions {
		n.Keys[serial] = v.Key
	}
	for _, plan := range changed {
		dir := changedDir{ID: plan.dir.id, Attr: plan.attr, Base: plan.dir.base, Names: plan.changedNames}
		if len(dir.Names) > 0 {
			if dir.Base = plan.dir.end(); plan.dir.listed() {
				retired = append(retired, t.retire(plan.dir))
			}
		}
		n.Changed = append(n.Changed, dir)
	}
	n.Past = slices.Concat(t.past.oldestFirst, retired)
	s.noteRemovals(&n)
	return n, retired
}

// advance moves the staged inodes of old to the current version, and leaves the rest behind.
func (t *tree) advance(old *version) {
	t.current.former = old.Identity
	var held int64
	for _, in := range t.inodes {
		switch {
		case in == nil || in.version != old:
		case in.staged.serial != t.current.serial:
			t.leftBehind = append(t.leftBehind, in)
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
}

// beginSettling does the part of a flip that a successor repeats from the notes.
func (t *tree) beginSettling(n notes) {
	t.change.relisted = map[*inode]struct{}{}
	for _, changed := range n.Changed {
		dir := t.find(changed.ID)
		if dir.attr, dir.base = changed.Attr, changed.Base; len(changed.Names) > 0 {
			t.change.relisted[dir] = struct{}{}
		}
	}
	for _, pid := range n.OnOldLink {
		t.restarts.onOldLink[pid] = struct{}{}
	}
	t.change.enter(settling)
}
