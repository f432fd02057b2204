package speedupdate

import (
	"context"
	"crypto/sha512"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const publicPerm = 0o644

// repository is a publisher's own directory.
type repository struct {
	catalog
	dir  string
	sums *sumfile.Index
}

// openRepository returns an empty repository together with errNoRepository.
func openRepository(dir string) (repo *repository, err error) {
	repo = &repository{dir: dir}
	if repo.sums, err = sumfile.Load(dir); err != nil {
		return nil, err
	}
	repo.catalog, err = readCatalog(repo.readIndexFile, repo.path)
	return repo, err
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

// prune delists the packages that the latest keep versions do not need. The
// changelog stays whole.
func (r *repository) prune(keep int) {
	needed, reach := map[edge]bool{}, search(r.packages)
	kept := r.versions[max(0, len(r.versions)-keep):]
	for _, e := range r.packages {
		needed[e] = slices.ContainsFunc(kept, func(v version) bool { return v.Revision == e.To })
	}
	for _, v := range kept {
		if !slices.ContainsFunc(r.packages, func(e edge) bool { return e.From == "" && e.To == v.Revision }) {
			for _, e := range reach.To(v.Revision) {
				needed[e] = true
			}
		}
	}
	r.packages = slices.DeleteFunc(r.packages, func(e edge) bool {
		if !needed[e] {
			delete(r.sums.Sums, e.name())
			delete(r.sums.Sums, e.metadataName())
		}
		return !needed[e]
	})
}

// commit publishes the catalog. Replacing sha512sum.txt is the one step at which
// it takes effect for this client; the plain files follow, for other clients.
func (r *repository) commit(ctx context.Context, signer *pgp.Signer) error {
	if err := r.sumPackages(); err != nil {
		return err
	}
	names := []string{packagesFile, versionsFile, currentFile}
	var plain []*durable.File
	for i, file := range []indexFile{{Packages: r.packages}, {Versions: r.versions}, {Current: &r.current}} {
		data, err := file.marshal()
		if err != nil {
			return err
		}
		sum := sha512.Sum512(data)
		r.sums.Sums[names[i]] = sum
		if err := durable.WriteFile(r.path(copyName(names[i], sum[:])), data, publicPerm); err != nil {
			return err
		}
		// Written now, so that a full disk shows before anything has changed.
		pending, err := durable.Create(r.path(names[i]), publicPerm)
		if err != nil {
			return err
		}
		defer pending.Discard()
		if _, err := pending.Write(data); err != nil {
			return err
		}
		plain = append(plain, pending)
	}
	err := r.sums.Save(ctx, r.dir, signer)
	for i := 0; err == nil && i < len(plain); i++ {
		err = plain[i].Commit()
	}
	return err
}

// sumPackages lists the files of new packages, and of those that another tool made.
func (r *repository) sumPackages() error {
	for _, e := range r.packages {
		for _, name := range []string{e.name(), e.metadataName()} {
			if _, listed := r.sums.Sums[name]; listed {
				continue
			}
			sum, err := sumfile.SumFile(r.path(name))
			if err == nil {
				r.sums.Sums[name] = sum
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	return nil
}

var copyPattern = regexp.MustCompile(`^(current|versions|packages)\.[0-9a-f]{16}$`)

// sweep removes the packages and index copies that the catalog does not need. It
// runs before a publication, so what one delists stays until the next, for clients
// that are in mid-update.
func (r *repository) sweep() {
	durable.RemoveLeftovers(r.dir)
	entries, _ := os.ReadDir(r.dir)
	for _, entry := range entries {
		name := entry.Name()
		if match := copyPattern.FindStringSubmatch(name); match != nil {
			if sum := r.sums.Sums[match[1]]; name != copyName(match[1], sum[:]) {
				_ = os.Remove(r.path(name))
			}
		}
		data, isMetadata := strings.CutSuffix(name, metadataSuffix)
		listed := func(e edge) bool { return e.name() == data || e.name() == name }
		if isMetadata && isPackageName(name) && !slices.ContainsFunc(r.packages, listed) {
			_ = os.Remove(r.path(data))
			_ = os.Remove(r.path(name))
		}
	}
}
