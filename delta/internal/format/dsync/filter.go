package dsync

import (
	"fmt"
	"path"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
)

// filter chooses paths as dsync-flist does: the first rule that matches decides.
type filter []publish.Rule

func (f filter) check() error {
	for _, r := range f {
		if _, err := path.Match(goPattern(r.Pattern), ""); err != nil || r.Pattern == "" {
			return fmt.Errorf("%q is not a valid pattern", r.Pattern)
		}
	}
	return nil
}

func (f filter) includes(name string, isDir bool) bool {
	for _, r := range f {
		if matches(r.Pattern, name, isDir) {
			return !r.Exclude
		}
	}
	return true
}

// matches tests a pattern with a slash against the whole path, and any other
// against the last name. A directory's path ends in a slash.
func matches(pattern, name string, isDir bool) bool {
	if !strings.Contains(pattern, "/") {
		name = path.Base(name)
	}
	if isDir {
		name += "/"
	}
	ok, _ := path.Match(goPattern(pattern), name)
	return ok || pattern == "*"
}

// goPattern respells the shell's negated character classes.
func goPattern(pattern string) string { return strings.ReplaceAll(pattern, "[!", "[^") }

// describesList reports whether a path belongs to the list called list, or to what
// is derived from it. A list cannot describe these truly.
func describesList(name, list string) bool {
	return name == list || name == list+".new" || strings.HasPrefix(name, dumpDir) && name == slicedump.DumpName(list)
}

// reserved reports whether a name at the root of a mirror is the publisher's own.
func reserved(name string) bool {
	return describesList(name, listName) || name == dumpDir || publish.IsReserved(name)
}

var dumpDir = path.Dir(slicedump.DumpName(listName))
