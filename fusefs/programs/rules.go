package programs

import (
	"path"
	"strings"
)

// Rules say which programs keep their version through a switch, beside those under a hold.
type Rules struct {
	// None lets all of them move on.
	None bool
	// Names has programs that keep their version though they do not run from the tree.
	Names []string
}

// Mount is the mount whose readers a [Table] follows. Its functions may not use the mount.
type Mount struct {
	// Device is its st_dev.
	Device uint64
	// Dir is where it was mounted.
	Dir string
	// InnerMounts returns the paths within the tree on which a process sees other mounts.
	InnerMounts func(pid int) []string
}

// Tree answers what only the filesystem knows. It is called with no lock held.
type Tree interface {
	// ReplacedIn returns the oldest kept version that has one of the files, if a switch has
	// replaced that, and otherwise [Current].
	ReplacedIn(numbers []uint64) Version
	// Has reports whether a kept version has a path.
	Has(v Version, path string) bool
}

// IsLibrary reports whether a file is named as a shared library is.
func IsLibrary(name string) bool {
	return strings.HasSuffix(name, ".so") || strings.Contains(path.Base(name), ".so.")
}

// ownClaim decides for a process that has inherited no version.
func (t *Table) ownClaim(p process, s situation) claim {
	u, alive := userOf(p.PID)
	if t.rules.None || !alive {
		return claim{}
	}
	_, code := p.mapped(t.mount.Device)
	c := claim{Reason: RunsFromTree, Root: p.PID, User: u}
	if len(code) > 0 {
		c.Version = t.tree.ReplacedIn(code)
	}
	if c.Version != Current || s.leaving == Current || !p.startedBy(s.switched) {
		return c
	}
	switch command := p.command(); {
	case len(code) > 0 || t.inTree(command, s.leaving):
		c.Version = s.leaving
	case command.listedIn(t.rules.Names) != "":
		c.Version, c.Reason = s.leaving, Named
	}
	return c
}

// orphansClaim finds the program that started p, where the parent does not tell: p is a fork
// of that program, or was left in its process group. Parent is zero if it is unknown. A group
// that another living process leads says nothing while the program runs, since that may have started p.
func orphansClaim(p, parent process, keepers []entry, alive func(pid int) bool) (found claim) {
	forked := p.Layout != parent.Layout && p.Layout[0] > 1
	adopted := parent.Group != p.Group && (parent.Session != p.Session || parent.PID == 1)
	var latest uint64
	for _, e := range keepers {
		if e.PID == p.PID || !e.startedBy(instant{p.Start, p.PID}) {
			continue
		}
		if forked && e.Layout == p.Layout {
			return e.Claim
		}
		if !adopted || e.Group != p.Group && e.PID != p.Session || e.Start < latest {
			continue
		}
		leads := e.PID == p.Group || e.PID == p.Session
		adopts := e.Claim.Reason == Held && alive(e.Claim.Root) // The process that holds adopts its own orphans.
		if !adopts && (leads || !alive(p.Group) || !alive(e.PID)) {
			found, latest = e.Claim, e.Start
		}
	}
	return found
}

func isAlive(pid int) bool {
	_, ok := readProcess(pid)
	return ok
}
