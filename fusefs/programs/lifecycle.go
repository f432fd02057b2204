package programs

import (
	"maps"
	"slices"
)

// Saved is what a successor needs of a table. Its field names are the format.
type Saved struct {
	Entries []entry
	// Examined is the last version at whose start all processes were examined.
	Examined Version
}

// Save returns the decisions that could not be made again.
func (t *Table) Save() Saved {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := Saved{Examined: t.current}
	if t.leaving != Current {
		s.Examined = t.leaving
	}
	for _, e := range t.entries {
		if e.Claim.Version != Current || e.Seen == t.current && len(t.kept) > 0 {
			s.Entries = append(s.Entries, e)
		}
	}
	return s
}

// Restore takes over from a predecessor, and returns the versions that are to be kept.
// [Table.Scan] must follow if there are any.
func (t *Table) Restore(s Saved) []Version {
	switched := now()
	t.mu.Lock()
	defer t.mu.Unlock()
	if s.Examined != Current && s.Examined < t.current {
		t.leaving, t.switched, t.kept[t.current-1] = t.current-1, switched, true
	}
	for _, e := range s.Entries {
		if t.rules.None && e.Claim.Reason != Held {
			continue
		}
		if t.entries[e.PID] = e; e.Claim.Version != Current && e.Claim.Version != t.current {
			t.kept[e.Claim.Version] = true
		}
	}
	return slices.Collect(maps.Keys(t.kept))
}

// Retire reports whether a kept version is of no more use. Nobody can claim it afterwards.
func (t *Table) Retire(v Version) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries {
		if e.Claim.Version == v {
			return false
		}
	}
	if v != t.leaving {
		delete(t.kept, v)
	}
	return v != t.leaving
}

// Idle reports whether nobody keeps a version, so that there is nothing to poll for.
func (t *Table) Idle() bool { return len(t.keepers()) == 0 }

// Switched says that the mount shows next from this instant. The version before is kept,
// and [Table.Scan] must follow.
func (t *Table) Switched(next Version) {
	switched := now()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.kept[t.current] = true
	t.situation = situation{current: next, leaving: t.current, switched: switched}
}

// Scan examines every process. Whatever starts a program afterwards gets the current version.
func (t *Table) Scan() {
	t.mu.Lock()
	s := t.situation
	t.mu.Unlock()
	t.examine(nil)
	t.mu.Lock()
	if t.situation == s {
		t.leaving, t.unsaved = Current, true
	}
	t.mu.Unlock()
	t.flush()
}

// Poll notes the processes that have started or ended. A child must be seen before its
// parent ends, to be sure of its version.
func (t *Table) Poll() {
	t.mu.Lock()
	examined := t.examined
	t.mu.Unlock()
	t.examine(examined)
	t.flush()
}

// examine forgets the ended processes last, since their orphans need them.
func (t *Table) examine(skip map[int]bool) {
	var ended []entry
	for _, e := range t.keepers() {
		p, alive := e.again()
		if !alive {
			ended = append(ended, e)
			continue
		}
		t.mu.Lock()
		if e := t.entries[p.PID]; e.Start == p.Start {
			e.process = p
			t.entries[p.PID] = e
		}
		t.mu.Unlock()
	}
	examined := map[int]bool{}
	for _, pid := range allPIDs() {
		if examined[pid] = true; skip[pid] {
			continue
		}
		if p, ok := readProcess(pid); ok {
			t.decide(p, false)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range ended {
		if t.entries[e.PID].Start == e.Start {
			delete(t.entries, e.PID)
			t.unsaved = true
		}
	}
	maps.DeleteFunc(t.entries, func(pid int, e entry) bool { return e.Claim.Version == Current && !examined[pid] })
	clear(t.threads)
	t.examined = examined
}
