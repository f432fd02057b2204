package mountspec

import (
	"reflect"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

// HoldNone, among the programs to hold, makes every program follow each switch.
const HoldNone = "none"

// portageTools read a repository for long enough to see two versions of it.
var portageTools = []string{
	"emerge", "ebuild", "portageq", "egencache", "emaint", "emirrordist", "glsa-check", "quickpkg",
	"pkgcheck", "pkgdev", "pmaint", "pquery", "pmerge", "repoman", "eix-update", "equery", "eclean", "eclean-dist", "eclean-pkg",
	"eshowkw", "euse", "revdep-rebuild", "perl-cleaner",
}

// completeHoldPrograms checks the names, and adds Portage's tools for one of its locations.
func (s *Spec) completeHoldPrograms(portageLocation bool) error {
	switch none := slices.Contains(s.HoldPrograms, HoldNone); {
	case slices.ContainsFunc(s.HoldPrograms, func(name string) bool { return name == "" || strings.Contains(name, "/") }):
		return usage("--hold-programs takes the names of programs, without their directories")
	case none && len(s.HoldPrograms) > 1:
		return usage("--hold-programs takes either names or %s", HoldNone)
	case portageLocation && !none:
		s.HoldPrograms = slices.Concat(s.HoldPrograms, portageTools)
	}
	return nil
}

// View has the settings in which the mounts of one repository may differ.
type View struct {
	Dir string
	// OnSwitch is a shell command to run after each switch.
	OnSwitch string
	// Version, if set, is the name or id of the version that the mount stays on.
	Version string
	// HoldPrograms names the programs that keep their version, or is [HoldNone].
	HoldPrograms []string
	AllowOther   bool
	NoExec       bool
	// Generic has the options of mount(8) that concern the kernel or the init system.
	Generic []string
}

// Fixed reports whether the mount stays on one version.
func (v View) Fixed() bool { return v.Version != "" }

// Admit says why the mount that other describes cannot share the cache and the daemon of
// s, if it cannot. Both must take the same tree and trust the same keys. If both follow
// the mirror, they must also sync alike.
func (s Spec) Admit(other Spec, bothFollow bool) error {
	var differs string
	switch {
	case !s.SameSource(other.Options) || s.Selector() != other.Selector():
		differs = "another source, " + fetch.Redact(s.Source)
	case s.NoVerify != other.NoVerify || s.Keyring != other.Keyring && abspath.Canonical(s.Keyring) != abspath.Canonical(other.Keyring):
		differs = "other settings for --keyring or --no-verify"
	case bothFollow && !reflect.DeepEqual(s.syncing(), other.syncing()):
		differs = "other settings for syncing, such as --interval, --lazy or --keep"
	case s.losesBound(other):
		differs = "another --cache-size"
	default:
		return nil
	}
	return usage("the mount on %s uses the cache %s with %s; give the same, or another --cache", s.Dir, s.Cache, differs)
}

// losesBound reports whether sharing would ignore the --cache-size of a fixed mount. The size
// in force is that of s, unless other follows the mirror.
func (s Spec) losesBound(other Spec) bool {
	ignored := other
	if !other.Fixed() {
		ignored = s
	}
	return ignored.Fixed() && ignored.CacheSize != 0 && s.CacheSize != other.CacheSize
}

// syncing returns the settings that concern every view.
func (s Spec) syncing() Spec {
	s.Source, s.Alias, s.Mirrors, s.Name, s.Keyring, s.Cache, s.Format = "", "", nil, "", "", "", ""
	s.View, s.Label, s.Env = View{}, "", nil
	return s
}
