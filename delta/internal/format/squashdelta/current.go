package squashdelta

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

var (
	numberedVersion = regexp.MustCompile(`^[vr]?[0-9][0-9._:TZ-]*$`)
	number          = regexp.MustCompile(`[0-9]+`)
)

// compareNumbers orders versions by the numbers in them, as suits dates and revisions.
func compareNumbers(a, b string) int {
	return slices.CompareFunc(number.FindAllString(a, -1), number.FindAllString(b, -1), func(a, b string) int {
		a, b = strings.TrimLeft(a, "0"), strings.TrimLeft(b, "0")
		return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
	})
}

// ancestors returns the versions from which deltas lead to the given one.
func (r *repository) ancestors(version string) map[string]bool {
	found := map[string]bool{}
	for queue := []string{version}; len(queue) > 0; queue = queue[1:] {
		for _, delta := range r.deltas[queue[0]] {
			if !found[delta.from] {
				found[delta.from] = true
				queue = append(queue, delta.from)
			}
		}
	}
	return found
}

// order compares two versions by what the signed text shows: the history, the
// direction of the deltas, or else their numbers. It returns 0 if nothing does.
func (r *repository) order(a, b string) int {
	if i, j := slices.Index(r.history, a), slices.Index(r.history, b); i >= 0 && j >= 0 {
		return cmp.Compare(i, j)
	}
	switch before, after := r.ancestors(b)[a], r.ancestors(a)[b]; {
	case before && !after:
		return -1
	case after && !before:
		return 1
	case numberedVersion.MatchString(a) && numberedVersion.MatchString(b):
		return compareNumbers(a, b)
	}
	return 0
}

// versions lists the versions that have an image, oldest first as far as that is known.
func (r *repository) versions() []string {
	place := map[string]int{}
	for i, version := range r.history {
		place[version] = i + 1
	}
	return slices.SortedFunc(maps.Keys(r.images), func(a, b string) int {
		return cmp.Or(cmp.Compare(place[a], place[b]), compareNumbers(a, b), cmp.Compare(a, b))
	})
}

// superseded returns the versions from which a delta leads to a listed image.
func (r *repository) superseded() map[string]bool {
	sources := map[string]bool{}
	for version := range r.images {
		for _, delta := range r.deltas[version] {
			sources[delta.from] = true
		}
	}
	return sources
}

// newest returns the version that the signed text shows to follow all the others.
func (r *repository) newest() (string, bool) {
	superseded := r.superseded()
	latest := slices.DeleteFunc(r.versions(), func(version string) bool { return superseded[version] })
	if len(latest) == 0 {
		return "", false
	}
	unordered := func(version string) bool { return !numberedVersion.MatchString(version) }
	return latest[len(latest)-1], len(latest) == 1 || !slices.ContainsFunc(latest, unordered)
}

// currentVersion chooses the current version: by a signed line, else by an unsigned hint at
// a listed image, else by the order of the versions.
func (r *repository) currentVersion() (version string, hinted bool, err error) {
	switch {
	case len(r.current) > 1:
		return "", false, fmt.Errorf("it calls %d versions of %s current", len(r.current), r.name)
	case len(r.current) == 1 && r.images[r.current[0]] == nil:
		return "", false, fmt.Errorf("it calls %q current, but lists no such image", r.name+"-"+r.current[0])
	case len(r.current) == 1:
		return r.current[0], false, nil
	case len(r.hints) == 1:
		return r.hints[0], true, nil
	}
	if version, ok := r.newest(); ok {
		return version, false, nil
	}
	return "", false, fmt.Errorf("it does not say which version of %s is current: it needs a line \"Current: %s-VERSION\"", r.name, r.name)
}

// twinOrder ranks the compressors by how quickly an image is read and rebuilt.
// The name without one comes first, since it is the one that deltas are for.
var twinOrder = []string{"", "lz4", "lzo", "zstd", "zst", "gzip", "gz", "xz", "lzma"}

// twin chooses among the images of a version. It keeps to the variant in use, since
// a change costs a whole download.
func (r *repository) twin(version string, inUse ...string) file {
	rank := func(f file) int {
		if i := slices.Index(inUse, f.variant); i >= 0 {
			return i - len(inUse)
		}
		if f.variant == "lzo" && blockcodec.Defaults(blockcodec.LZO, 0).Available() != nil {
			return len(twinOrder) // It could not be rebuilt here, and is the largest.
		}
		return slices.Index(twinOrder, f.variant)
	}
	return slices.MinFunc(r.images[version], func(a, b file) int { return cmp.Compare(rank(a), rank(b)) })
}
