// Package programs decides which version of a mount each process sees, from what /proc
// tells of it. A process keeps a version if it ran from the tree or had a listed name when
// that version was left, if it asked to, or if its parent keeps one. All others follow.
// docs/internals/programs.md explains the rules and the races.
package programs

import (
	"maps"
	"os"
	"sync"
	"time"
)

// Version is the serial number of a version of the mount.
type Version uint32

// Current stands for whichever version the mount shows.
const Current Version = 0

// Reason says why a program keeps its version.
type Reason string

// The values of [Reason].
const (
	RunsFromTree Reason = "runs-from-tree"
	Named        Reason = "hold-programs"
	Held         Reason = "hold"
)

// claim is a program's right to a version, which its descendants share.
type claim struct {
	Version Version
	Reason  Reason
	// Root is the process that the reason applies to, and User was its user.
	Root int
	User user
}

// reaches reports whether c may apply to a thread. Only root chooses a version for other users.
func (c claim) reaches(thread int) bool {
	if c.Version == Current || c.User.UID == 0 {
		return true
	}
	u, ok := userOf(thread)
	return !ok || u == c.User
}

// entry is what was decided for a process.
type entry struct {
	process
	Claim claim
	// Seen is the version that was current when a process was found to follow. It never
	// goes back behind that, and the next switch decides anew.
	Seen Version
}

// situation is what a decision depends on. One that a switch overtakes is made again.
type situation struct {
	current Version
	// leaving is the version before, from the switch until all processes have been examined.
	leaving  Version
	switched instant
}

// recheckAfter is how long a thread's number is trusted to name the same thread.
const recheckAfter = 100 * time.Millisecond

// thread is a recent caller.
type thread struct {
	pid     int
	checked time.Time
}

// Table is safe for concurrent use. Its lock is never held while /proc is read.
type Table struct {
	rules Rules
	mount Mount
	tree  Tree
	// changed is called, with no lock held, when [Table.Save] has something new.
	changed func()

	mu sync.Mutex
	situation
	// kept has the versions, beside the current one, that may be claimed.
	kept    map[Version]bool
	entries map[int]entry
	threads map[int]thread
	// examined has the processes that the last poll or scan saw.
	examined map[int]bool
	// innerMounts has the paths in the tree that were mounted over at mountsRead.
	innerMounts []string
	mountsRead  time.Time
	unsaved     bool
}

// New returns a table in which everybody follows.
func New(rules Rules, mount Mount, tree Tree, current Version, changed func()) *Table {
	return &Table{
		rules: rules, mount: mount, tree: tree, changed: changed, situation: situation{current: current},
		kept: map[Version]bool{}, entries: map[int]entry{}, threads: map[int]thread{},
	}
}

// VersionOf returns the version that a thread keeps, or [Current]. The answer is out of
// date if a switch has come meanwhile.
func (t *Table) VersionOf(tid int) Version {
	t.mu.Lock()
	recent := t.threads[tid]
	e, known := t.entries[recent.pid]
	known = known && time.Since(recent.checked) < recheckAfter && e.settled(t.situation)
	t.mu.Unlock()
	if known && e.Claim.reaches(tid) {
		return e.Claim.Version
	}
	p, ok := processOf(tid)
	if !ok {
		return Current
	}
	c := t.decide(p, true)
	t.mu.Lock()
	t.threads[tid] = thread{p.PID, time.Now()}
	urgent := t.leaving != Current || c.Root == p.PID // A successor could not work these out.
	t.mu.Unlock()
	if urgent {
		t.flush()
	}
	if !c.reaches(tid) {
		return Current
	}
	return c.Version
}

func (e entry) settled(s situation) bool { return e.Claim.Version != Current || e.Seen == s.current }

// decide returns the claim of p, and records it. That p follows is recorded only if it
// is about to be shown so: until then it may still be starting a program of the tree.
func (t *Table) decide(p process, shown bool) claim {
	for {
		t.mu.Lock()
		s, e := t.situation, t.entries[p.PID]
		t.mu.Unlock()
		if e.Start != p.Start {
			e = entry{}
		} else if e.settled(s) && e.Claim.reaches(p.PID) {
			return e.Claim
		}
		usable := func(c claim) bool { return c.Version != Current && c.Version >= e.Seen && c.reaches(p.PID) }
		c := t.inheritedClaim(p)
		if !usable(c) {
			c = t.ownClaim(p, s)
		}
		if !usable(c) {
			c = claim{}
		}
		if c == (claim{}) && e.Claim == c && !shown || t.record(entry{process: p, Claim: c, Seen: s.current}, e, s) {
			return c
		}
	}
}

// inheritedClaim ends at the server, whose own children run for no program.
func (t *Table) inheritedClaim(p process) claim {
	if p.PID == os.Getpid() {
		return claim{}
	}
	parent, ok := p.parent()
	if !ok {
		parent = process{}
	} else if c := t.decide(parent, true); c.Version != Current {
		return c
	}
	return orphansClaim(p, parent, t.keepers(), isAlive)
}

// record reports false if the decision must be made again, since another came first.
func (t *Table) record(decided, before entry, s situation) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	other := t.entries[decided.PID]
	if other.Start == decided.Start && (other.Claim != before.Claim || other.Seen != before.Seen) || t.situation != s {
		return false
	}
	if decided.Claim.Version != Current && !t.claimable(decided.Claim.Version) {
		return false
	}
	t.entries[decided.PID] = decided
	t.unsaved = t.unsaved || decided.Claim != before.Claim || s.leaving != Current
	return true
}

func (t *Table) claimable(v Version) bool { return v == t.current || t.kept[v] }

// keepers returns the processes that have a claim.
func (t *Table) keepers() (keepers []entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for e := range maps.Values(t.entries) {
		if e.Claim.Version != Current {
			keepers = append(keepers, e)
		}
	}
	return keepers
}

func (t *Table) flush() {
	t.mu.Lock()
	unsaved := t.unsaved
	t.unsaved = false
	t.mu.Unlock()
	if unsaved {
		t.changed()
	}
}
