package speedupdate

import (
	"crypto/sha512"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// repository is a publisher's own directory.
type repository struct {
	catalog
	dir  string
	sums *sumfile.Index
}

// readRepository returns an empty repository together with errNoRepository.
func readRepository(dir string, sums *sumfile.Index) (repo *repository, err error) {
	repo = &repository{dir: dir, sums: sums}
	repo.catalog, err = readCatalog(repo.readIndexFile, repo.path)
	return repo, err
}

// revisions returns the changelog's versions, with the current one last.
func (r *repository) revisions() (revisions []string) {
	for _, v := range r.changelog() {
		if v.Revision != r.current.Revision {
			revisions = append(revisions, v.Revision)
		}
	}
	return append(revisions, r.current.Revision)
}

func (r *repository) path(name string) string { return filepath.Join(r.dir, name) }

// readIndexFile prefers the copy that sha512sum.txt names: a killed run may have
// left the plain file behind.
func (r *repository) readIndexFile(name string) ([]byte, error) {
	if sum, listed := r.sums.Sums[name]; listed {
		if data, err := bounded.ReadFile(r.path(copyName(name, sum[:])), maxIndexSize); err == nil && sha512.Sum512(data) == sum {
			return data, nil
		}
	}
	data, err := bounded.ReadFile(r.path(name), maxIndexSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// has reports whether a file of a listed package has the name of one of e's.
func (r *repository) has(e edge) bool {
	return slices.ContainsFunc(r.packages, func(listed edge) bool {
		return listed.name() == e.name() || listed.name() == e.metadataName() || listed.metadataName() == e.name()
	})
}

// prune delists, and returns, the packages that the latest keep versions do not need. With
// purge no patch stays. The changelog stays whole.
func (r *repository) prune(keep int, purge bool) (delisted []edge) {
	var needed []edge
	revisions, reach := r.revisions(), search(r.packages)
	for _, revision := range revisions[max(0, len(revisions)-keep):] {
		for _, e := range r.packages {
			if e.To == revision && (e.From == "" || !purge) {
				needed = append(needed, e)
			}
		}
		if !r.hasStandalone(revision) {
			needed = append(needed, reach.To(revision)...)
		}
	}
	delisted = without(r.packages, needed)
	r.packages = without(r.packages, delisted)
	return delisted
}

func (r *repository) hasStandalone(revision string) bool {
	return slices.ContainsFunc(r.packages, func(e edge) bool { return e.From == "" && e.To == revision })
}

// offered counts the versions that a package leads to.
func (r *repository) offered() int {
	targets := map[string]bool{}
	for _, e := range r.packages {
		targets[e.To] = true
	}
	return len(targets)
}

// unvouched names a file that the next index would list, and that this one does not vouch for.
func (r *repository) unvouched() string {
	for _, name := range []string{currentFile, versionsFile, packagesFile} {
		if data, _ := r.readIndexFile(name); data != nil && r.sums.Check(name, data) != nil {
			return name
		}
	}
	// The metadata has the hashes of the data.
	for _, e := range r.packages {
		if _, listed := r.sums.Sums[e.metadataName()]; !listed {
			if _, err := os.Stat(r.path(e.metadataName())); err == nil {
				return e.metadataName()
			}
		}
	}
	return ""
}
