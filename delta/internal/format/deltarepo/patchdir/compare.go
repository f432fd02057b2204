package patchdir

import (
	"cmp"
	"crypto/sha256"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
)

// listing is the packages of one file, with a digest of each one's element.
type listing struct {
	packages []repodata.Package
	digests  map[repodata.Identity][sha256.Size]byte
}

func list(file repodata.File) (listing, error) {
	l := listing{digests: map[repodata.Identity][sha256.Size]byte{}}
	_, err := file.EachPackage(func(pkg repodata.Package, raw []byte) error {
		l.packages = append(l.packages, pkg)
		l.digests[pkg.Identity] = sha256.Sum256(raw)
		return nil
	})
	return l, err
}

// changes compares two primary files. A package whose element changed in any way,
// if only in its file's mtime, is removed and added, so that the delta rebuilds
// the target exactly. With all set, every package is.
func changes(before, after listing, all bool) (removed []repodata.Location, added []repodata.Package) {
	differs := func(pkg repodata.Package) bool {
		return all || before.digests[pkg.Identity] != after.digests[pkg.Identity]
	}
	gone := map[repodata.Location]bool{}
	for _, pkg := range slices.SortedFunc(slices.Values(before.packages), compareIdentities) {
		if differs(pkg) && !gone[pkg.Location] {
			gone[pkg.Location] = true
			removed = append(removed, pkg.Location)
		}
	}
	for _, pkg := range after.packages {
		if differs(pkg) || gone[pkg.Location] {
			added = append(added, pkg)
		}
	}
	return removed, added
}

func compareIdentities(a, b repodata.Package) int {
	return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Href, b.Href), cmp.Compare(a.Base, b.Base))
}

// newEntries compares two filelists or other files. It returns the packages that
// only after has, or false when an entry that both have differs.
func newEntries(before, after listing) ([]repodata.Package, bool) {
	var entries []repodata.Package
	seen := map[repodata.Identity]bool{}
	for _, pkg := range after.packages {
		digest, had := before.digests[pkg.Identity]
		if had && digest != after.digests[pkg.Identity] {
			return nil, false
		}
		if !had && !seen[pkg.Identity] {
			seen[pkg.Identity] = true
			entries = append(entries, pkg)
		}
	}
	return entries, true
}
