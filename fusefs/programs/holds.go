package programs

import (
	"errors"
	"fmt"
)

// maxHeldVersions is how many versions one user may hold at once, unless it is root or
// the server's own.
const maxHeldVersions = 4

var (
	// ErrRetired says that a version can no longer be claimed.
	ErrRetired = errors.New("the version is no longer kept")
	// ErrTooMany refuses a user who holds too many versions.
	ErrTooMany = fmt.Errorf("one user may hold %d versions at once; wait for one of your commands to end", maxHeldVersions)
	// ErrUnseen refuses a process that the server cannot see in /proc.
	ErrUnseen = errors.New("the mount's daemon cannot see this process; run the command in the daemon's PID namespace, or mount with --version")
)

// Holder is a process that asks for a hold, and the user that it asked as.
type Holder struct {
	PID int
	UID uint32
}

// Hold makes a process and its later children keep v, which is the current version or a
// kept one. With [Current], they keep the version that the process sees.
func (t *Table) Hold(h Holder, v Version) error { return t.hold(h, v, false) }

// HoldAdded is [Table.Hold] for a version that the filesystem has just begun to keep.
func (t *Table) HoldAdded(h Holder, v Version) error { return t.hold(h, v, true) }

// MayAdd gives [ErrTooMany] if [Table.HoldAdded] would.
func (t *Table) MayAdd(h Holder) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.checkLimit(user{UID: h.UID}, Current)
}

func (t *Table) hold(h Holder, v Version, added bool) error {
	p, seen := processOf(h.PID)
	u, alive := userOf(h.PID)
	if !seen || !alive || u.UID != h.UID { // It may have started a setuid program since.
		return ErrUnseen
	}
	if v == Current {
		v = t.decide(p, true).Version
	}
	defer t.flush()
	t.mu.Lock()
	defer t.mu.Unlock()
	if v == Current {
		v = t.current
	}
	if !added && !t.claimable(v) {
		return ErrRetired
	}
	if err := t.checkLimit(u, v); err != nil {
		return err
	}
	if added {
		t.kept[v] = true
	}
	t.entries[p.PID], t.unsaved = entry{process: p, Claim: claim{v, Held, p.PID, u}}, true
	return nil
}

func (t *Table) checkLimit(u user, v Version) error {
	held := map[Version]bool{v: true}
	for _, e := range t.entries {
		if e.Claim.Reason == Held && e.Claim.User.UID == u.UID {
			held[e.Claim.Version] = true
		}
	}
	if len(held) > maxHeldVersions && !u.isPrivileged() {
		return ErrTooMany
	}
	return nil
}

// MoveOn lets the nearest program above a process that keeps its version for its name alone
// follow the mount again, with all its descendants. That program has asked for the sync.
func (t *Table) MoveOn(pid int) {
	var program process
	for p, ok := processOf(pid); ok; p, ok = p.parent() {
		if p.command().listedIn(t.rules.Names) != "" {
			program = p // It may be a worker, which a process of the same name has forked.
		} else if program.PID != 0 {
			break
		}
	}
	if program.PID == 0 {
		return
	}
	var moving []entry
	for _, e := range t.keepers() {
		if e.Claim.Reason == Named && e.descendsFrom(program) {
			moving = append(moving, e)
		}
	}
	defer t.flush()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range moving {
		t.entries[e.PID], t.unsaved = entry{process: e.process, Seen: t.current}, true
	}
}

func (p process) descendsFrom(ancestor process) bool {
	for ok := true; ok; p, ok = p.parent() {
		if p.PID == ancestor.PID {
			return true
		}
	}
	return false
}
