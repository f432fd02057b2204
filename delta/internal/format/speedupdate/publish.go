package speedupdate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/snapshot"
)

// scratchName is the directory in the mirror for a publication's temporary files.
const scratchName = ".speedupdate-scratch"

// portableRevision is what upstream's 2021 client accepts.
var portableRevision = regexp.MustCompile(`^[A-Za-z0-9_.-]+$`)

// Publish adds a standalone package of the new version and a patch package from
// the current one, in the 2018 layout.
func (Format) Publish(ctx context.Context, p format.Publication) ([]format.PublishedFile, error) {
	if p.Compression != "" && compression(p.Compression) != compressionBrotli {
		return nil, fmt.Errorf("speedupdate is published with brotli, not with %q", p.Compression)
	}
	if !portableRevision.MatchString(p.Version) {
		return nil, fmt.Errorf("the speedupdate version %q can hold only letters, digits, dots, dashes and underscores", p.Version)
	}
	repo, err := openSwept(p.Mirror)
	if err != nil {
		return nil, err
	}
	if err := repo.sums.CheckSigner(p.Mirror, p.Signer); err != nil {
		return nil, err
	}
	job := &publication{Publication: p, repo: repo, scratch: repo.path(scratchName)}
	if err := job.run(ctx); err != nil {
		_, _ = openSwept(p.Mirror)
		return nil, err
	}
	return job.written, nil
}

// openSwept opens a repository, which may be empty, and removes what it does not need.
func openSwept(dir string) (*repository, error) {
	repo, err := openRepository(dir)
	switch {
	case err == nil:
		repo.sweep()
	case !errors.Is(err, errNoRepository):
		return nil, err
	case len(repo.sums.Sums) > 0:
		return nil, fmt.Errorf("%s is a mirror of another format; choose another directory", dir)
	}
	return repo, os.RemoveAll(repo.path(scratchName))
}

type publication struct {
	format.Publication
	repo    *repository
	scratch string
	written []format.PublishedFile
}

func (p *publication) run(ctx context.Context) error {
	if err := os.Mkdir(p.scratch, 0o700); err != nil {
		return err
	}
	err := fileimage.WithSource(p.Publication, func(snap snapshot.Snapshot) error {
		src, err := scanSource(ctx, snap)
		if err != nil {
			return err
		}
		if src.links > 0 {
			p.Log.Info("speedupdate has no symbolic links, so they are published as copies of their targets", "links", src.links)
		}
		return p.addVersion(ctx, src)
	})
	if err := cmp.Or(err, os.RemoveAll(p.scratch)); err != nil {
		return err
	}
	p.repo.prune(p.Keep)
	return p.repo.commit(ctx, p.Signer)
}

// addVersion writes the packages and enters them in the catalog. Publishing the
// current version again adds nothing, and so finishes a run that was killed.
func (p *publication) addVersion(ctx context.Context, src *source) error {
	repo, standalone := p.repo, edge{To: p.Version}
	var old *previous
	if repo.current.Revision != "" {
		var err error
		if old, err = loadPrevious(ctx, repo); err != nil {
			p.Log.Warn("no patch package is made, because the current version cannot be read", "cause", err)
		}
	}
	if old != nil && p.Version == repo.current.Revision && old.equals(src) {
		return nil
	}
	if repo.has(standalone) || p.Version == repo.current.Revision || slices.ContainsFunc(repo.versions, func(v version) bool { return v.Revision == p.Version }) {
		return fmt.Errorf("%s already has version %s, and a version never changes; choose another --version", repo.dir, p.Version)
	}
	steps := standaloneSteps(src, old)
	if err := p.addPackage(ctx, standalone, steps); err != nil {
		return err
	}
	// Two pairs of versions can give one name, as a_b to c and a to b_c do.
	if patch := (edge{From: repo.current.Revision, To: p.Version}); old != nil && !repo.has(patch) {
		err := old.restore(ctx, src, p.scratch, p.Log, func(oldContent *treeimage.Store) error {
			d := differ{src, old, oldContent, steps, repo.path(standalone.name())}
			return p.addPackage(ctx, patch, d.steps(ctx))
		})
		if err != nil {
			return err
		}
	}
	repo.current = version{p.Version, p.Description}
	repo.versions = append(repo.versions, repo.current)
	return nil
}

func (p *publication) addPackage(ctx context.Context, e edge, steps []step) error {
	e, err := p.repo.writePackage(ctx, e, steps, p.scratch)
	if err != nil {
		return err
	}
	delete(p.repo.sums.Sums, e.name())
	delete(p.repo.sums.Sums, e.metadataName())
	p.repo.packages = append(p.repo.packages, e)
	p.written = append(p.written, format.PublishedFile{Name: e.name(), Size: int64(e.Size)})
	return nil
}
