package serve

import (
	"path"
	"strings"

	"github.com/deltafs/deltafs/internal/base/cachecontrol"
)

// cacheControl lets caches keep the files whose names never stand for other bytes:
// those named for their hash, deltas, and the images of published versions. For all
// others a cache must ask again, which costs no transfer while they are unchanged.
func (x *indexes) cacheControl(name string) string {
	ext := path.Ext(name)
	if cachecontrol.IsHashNamed(name) || (ext == ".sqdelta" || ext == ".sqfs" && x.isVersion(name)) && !x.inTree(name) {
		return cachecontrol.Forever
	}
	return cachecontrol.Revalidate
}

// hides reports whether a name has a dot file in it that no client would ask for.
func (x *indexes) hides(name string) bool {
	for part := range strings.SplitSeq(name, "/") {
		if strings.HasPrefix(part, ".") && part != dumpDir {
			return !x.isSummed(name) && !x.inTree(name)
		}
	}
	return false
}
