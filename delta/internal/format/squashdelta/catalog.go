package squashdelta

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	imageSuffix = ".sqfs"
	deltaSuffix = ".sqdelta"
	// aliasVersion stands in a file's name for whichever version is the newest.
	aliasVersion = "current"

	// These bound the work of sorting an index's images and deltas.
	maxFiles      = 10_000
	maxNameLength = 255
	maxDashes     = 32
)

var (
	filePattern = regexp.MustCompile(`^([^/]+-[^/]+?)(?:\.(xz|lzo|lz4|zstd?|gzip|gz|lzma))?(\.sqfs|\.sqdelta)$`)
	// versionStart finds the dash before the first part that looks like a number.
	versionStart = regexp.MustCompile(`-[vr]?[0-9]`)
)

// file is an image or a delta that an index lists.
type file struct {
	name string
	// stem is NAME-VERSION for an image, and NAME-OLD-NEW for a delta.
	stem string
	// variant is the compressor in Gentoo's names, and otherwise empty.
	variant string
	sum     sumfile.Sum
}

// parseFileName returns the parts of a name, and its suffix if it has the shape
// of an image's or a delta's.
func parseFileName(name string) (f file, suffix string) {
	m := filePattern.FindStringSubmatch(name)
	if m == nil || len(name) > maxNameLength || strings.Count(name, "-") > maxDashes || textfile.Printable(name) != name {
		return file{}, ""
	}
	return file{name: name, stem: m[1], variant: m[2]}, m[3]
}

func imageName(name, version string) string { return name + "-" + version + imageSuffix }

func deltaName(name, from, to string) string { return name + "-" + from + "-" + to + deltaSuffix }

// catalog sorts the files of an index into repositories. Names and versions may
// both contain dashes, so that takes evidence.
type catalog struct {
	sums           *sumfile.Index
	images, deltas []file
	// declared are the names that a History line or an alias spells out.
	declared map[string]bool
	// published has the repository of each NAME-VERSION in a History line.
	published map[string]string
}

func newCatalog(sums *sumfile.Index) (*catalog, error) {
	c := &catalog{sums: sums, declared: map[string]bool{}, published: map[string]string{}}
	for name, versions := range sums.History {
		c.declared[name] = true
		for _, version := range versions {
			c.published[name+"-"+version] = name
		}
	}
	for _, name := range slices.Sorted(maps.Keys(sums.Sums)) {
		if sums.ReplacesInPlace(name) {
			continue
		}
		f, suffix := parseFileName(name)
		f.sum = sums.Sums[name]
		switch suffix {
		case deltaSuffix:
			c.deltas = append(c.deltas, f)
		case imageSuffix:
			c.images = append(c.images, f)
			if name, ok := strings.CutSuffix(f.stem, "-"+aliasVersion); ok {
				c.declared[name] = true
			}
		}
	}
	if len(c.images)+len(c.deltas) > maxFiles {
		return nil, fmt.Errorf("it lists more than the limit of %d images and deltas", maxFiles)
	}
	return c, nil
}

// owner returns the repository of a NAME-VERSION, and whether the index says so
// itself. Failing that, a delta to the version shows where the name ends, since it
// repeats the version but not the name. The last resort is the version's look.
func (c *catalog) owner(stem string) (name string, certain bool) {
	if name, ok := c.published[stem]; ok {
		return name, true
	}
	var dashes []int
	for i := 1; i < len(stem)-1; i++ {
		if stem[i] == '-' {
			dashes = append(dashes, i)
		}
	}
	for _, i := range slices.Backward(dashes) {
		if c.declared[stem[:i]] {
			return stem[:i], true
		}
	}
	if len(dashes) == 0 {
		return stem, false
	}
	guess := dashes[len(dashes)-1]
	if at := versionStart.FindStringIndex(stem[1:]); at != nil {
		guess = at[0] + 1
	}
	for _, i := range dashes {
		if i < guess && c.hasDeltaTo(stem[:i], stem[i+1:]) {
			return stem[:i], false
		}
	}
	return stem[:guess], false
}

func (c *catalog) hasDeltaTo(name, version string) bool {
	first, _ := slices.BinarySearchFunc(c.deltas, name+"-", func(f file, prefix string) int { return cmp.Compare(f.name, prefix) })
	for _, delta := range c.deltas[first:] {
		versions, ok := strings.CutPrefix(delta.stem, name+"-")
		if !ok {
			break
		}
		if strings.HasSuffix(versions, "-"+version) {
			return true
		}
	}
	return false
}

// names lists the repositories: those that any line calls current, or else all.
func (c *catalog) names() []string { return c.namesBy(slices.Concat(c.sums.Current, c.sums.Hints)) }

func (c *catalog) namesBy(tokens []string) []string {
	listed := map[string]bool{}
	for _, image := range c.images {
		listed[image.stem] = true
	}
	current := slices.DeleteFunc(slices.Clone(tokens), func(stem string) bool { return !listed[stem] })
	if len(current) > 0 {
		clear(listed)
		for _, stem := range current {
			listed[stem] = true
		}
	}
	names := map[string]bool{}
	for stem := range listed {
		name, _ := c.owner(stem)
		names[name] = true
	}
	return slices.Sorted(maps.Keys(names))
}

// repository is one name's part of an index.
type repository struct {
	name string
	// images has the twins of each version.
	images map[string][]file
	// deltas has the deltas by the version that they lead to.
	deltas map[string][]edge
	// current and hints are the versions that Current lines name, inside and
	// outside the signed text.
	current, hints []string
	history        []string
}

// edge is a delta between two versions.
type edge struct {
	file
	from, to string
}

func (c *catalog) repository(name string) *repository {
	r := &repository{name: name, images: map[string][]file{}, deltas: map[string][]edge{}, history: c.sums.History[name]}
	version := c.versionReader(name)
	for _, image := range c.images {
		if v, ok := version(image.stem); ok {
			r.images[v] = append(r.images[v], image)
		}
	}
	if len(r.images) > 1 {
		delete(r.images, aliasVersion) // It often runs ahead of the index.
	}
	versionsOf := func(stems []string) (versions []string) {
		for _, stem := range slices.Compact(slices.Sorted(slices.Values(stems))) {
			if v, ok := version(stem); ok {
				versions = append(versions, v)
			}
		}
		return versions
	}
	r.current = versionsOf(c.sums.Current)
	r.hints = slices.DeleteFunc(versionsOf(c.sums.Hints), func(v string) bool { return r.images[v] == nil })
	for _, delta := range c.deltas {
		// Every split is entered. A wrong one names versions that nothing else does.
		versions, ok := strings.CutPrefix(delta.stem, name+"-")
		for i := 1; ok && i < len(versions)-1; i++ {
			if to := versions[i+1:]; versions[i] == '-' {
				r.deltas[to] = append(r.deltas[to], edge{delta, versions[:i], to})
			}
		}
	}
	return r
}

// versionReader returns a function that gives the version in a NAME-VERSION, if
// that belongs to the named repository and not to one with a longer name.
func (c *catalog) versionReader(name string) func(stem string) (string, bool) {
	// A longer name is believed when both it and this one have a current version,
	// or when no line says what is current. Hints have no say, or an edited one could
	// pass off another repository's image as a version of this one.
	rivals := map[string]bool{}
	for _, other := range c.namesBy(c.sums.Current) {
		rivals[other] = true
	}
	return func(stem string) (string, bool) {
		version, ok := strings.CutPrefix(stem, name+"-")
		if !ok || version == "" {
			return "", false
		}
		owner, certain := c.owner(stem)
		return version, owner == name || (!certain && (!rivals[name] || !rivals[owner]))
	}
}
