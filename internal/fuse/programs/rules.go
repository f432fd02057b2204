package programs

import (
	"os"
	"path"
	"regexp"
	"slices"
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
	// InnerMounts returns the paths, within the tree, on which something is mounted.
	InnerMounts func() []string
}

// Tree answers what only the filesystem knows. It is called with no lock held.
type Tree interface {
	// ReplacedIn returns the oldest kept version that has one of the files, if a switch has
	// replaced that, and otherwise [Current].
	ReplacedIn(numbers []uint64) Version
}

// IsLibrary reports whether a file is named as a shared library is.
func IsLibrary(name string) bool {
	return strings.HasSuffix(name, ".so") || strings.Contains(path.Base(name), ".so.")
}

// maxCommLength is where the kernel cuts the name of a process.
const maxCommLength = 15

var interpreter = regexp.MustCompile(`^((python|pypy|perl|ruby|node|php|lua|tclsh)[0-9.]*|(ba|da|a|k|z)?sh)$`)

// script returns the argument that names the script which p runs, if it runs one.
func (p process) script(arguments []string) string {
	for _, argument := range arguments[1:] {
		name := path.Base(argument)
		switch {
		case argument == "-c" || argument == "-m" || argument == "-e":
			return ""
		case strings.HasPrefix(argument, "-"):
			continue
		case interpreter.MatchString(path.Base(arguments[0])):
			return argument
		case p.Name == name[:min(len(name), maxCommLength)] && name != path.Base(arguments[0]):
			return argument // The kernel names a process after the file that has the #! line.
		}
		break
	}
	return ""
}

// identify returns what p is called, whether the rules name it, and whether it is a
// script in the tree.
func (t *Table) identify(p process) (name string, named, inTree bool) {
	arguments := p.arguments()
	script, names := p.script(arguments), []string{p.Name, path.Base(arguments[0])}
	if script != "" {
		names = slices.Insert(names, 0, path.Base(script))
		if !path.IsAbs(script) {
			cwd, _ := os.Readlink(procPath(p.PID, "cwd"))
			script = path.Join(cwd, script)
		}
	}
	if i := slices.IndexFunc(names, func(name string) bool { return slices.Contains(t.rules.Names, name) }); i >= 0 {
		name, named = names[i], true
	} else {
		name = names[0]
	}
	return name, named, strings.HasPrefix(path.Clean(script), t.mount.Dir+"/")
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
	switch _, named, inTree := t.identify(p); {
	case len(code) > 0 || inTree:
		c.Version = s.leaving
	case named:
		c.Version, c.Reason = s.leaving, Named
	}
	return c
}

// orphansClaim finds the program that started p, where the parent does not tell: p is a
// fork of that program, or was left in its process group. Parent is zero if it is unknown.
func orphansClaim(p, parent process, keepers []entry) (found claim) {
	forked := p.Layout != parent.Layout && p.Layout[0] > 1
	adopted := parent.Group != p.Group && (parent.Session != p.Session || parent.PID == 1)
	var latest uint64
	for _, e := range keepers {
		if e.Start > p.Start || e.PID == p.PID {
			continue
		}
		if forked && e.Layout == p.Layout {
			return e.Claim
		}
		// The process that holds adopts its own orphans.
		adopts := e.Claim.Reason == Held && slices.ContainsFunc(keepers, func(root entry) bool { return root.PID == e.Claim.Root && !root.ended })
		if adopted && (e.Group == p.Group || e.PID == p.Session) && !adopts && e.Start >= latest {
			found, latest = e.Claim, e.Start
		}
	}
	return found
}
