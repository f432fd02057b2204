package speedupdate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
)

// scratchName is the directory in the mirror for a publication's temporary files.
const scratchName = ".speedupdate-scratch"

// portableRevision is what upstream's 2021 client accepts.
var portableRevision = regexp.MustCompile(`^[A-Za-z0-9_.-]+$`)

// Traits implements [publish.Publisher].
func (Format) Traits() publish.Traits { return publish.Traits{} }

// Survey implements [publish.Publisher].
func (Format) Survey(_ context.Context, job *publish.Job) ([]publish.Repository, error) {
	repo, err := readRepository(job.Directory(), job.Index)
	if _, absent := os.Stat(repo.path(packagesFile)); err != nil && (absent != nil || errors.Is(err, errNoRepository)) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return []publish.Repository{{Versions: repo.revisions(), Published: make([]time.Time, repo.offered())}}, nil
}

type publication struct {
	*publish.Job
	repo     *repository
	scratch  string
	source   *source
	previous func() (*previous, error)
}

// Plan implements [publish.Publisher].
func (Format) Plan(ctx context.Context, job *publish.Job) (plan publish.Plan, err error) {
	if job.Compression != "" && compression(job.Compression) != compressionBrotli {
		return plan, fmt.Errorf("speedupdate is published with brotli, not with %q", job.Compression)
	}
	if !portableRevision.MatchString(job.Version) {
		return plan, fmt.Errorf("the speedupdate version %q can hold only letters, digits, dots, dashes and underscores", job.Version)
	}
	repo, err := readRepository(job.Directory(), job.Index)
	if errors.Is(err, errNoRepository) {
		err = checkUnused(ctx, job)
	} else if err == nil {
		job.Adopt(currentFile, versionsFile, packagesFile)
	}
	if err != nil {
		return plan, err
	}
	if name := repo.unvouched(); name != "" {
		job.Unvouched(repo.path(name))
	}
	repo.versions = repo.changelog()
	p := &publication{Job: job, repo: repo, scratch: repo.path(scratchName)}
	p.previous = sync.OnceValues(func() (*previous, error) { return loadPrevious(ctx, repo) })
	return publish.Plan{
		Unfit: unfit, Drops: map[publish.Feature]string{publish.Modes: "", publish.HardLinks: "", publish.Xattrs: ""},
		Current: p.listCurrent, Check: p.listSource, Write: p.write,
	}, nil
}

// listCurrent leaves out the copies of what the tree has links to.
func (p *publication) listCurrent(context.Context) (publish.Listing, error) {
	old, err := p.previous()
	if err != nil {
		return nil, err
	}
	listing := publish.Listing{}
	for _, name := range slices.Sorted(maps.Keys(old.entries)) {
		if _, inListed := listing[path.Dir(name)]; path.Dir(name) == "." || inListed && !isLink(p.Tree(), path.Dir(name)) {
			listing[name] = false
		}
	}
	return listing, nil
}

func isLink(tree snapshot.Snapshot, name string) bool {
	node, err := snapshot.Resolve(tree, name)
	if err != nil {
		return false
	}
	attr, _ := tree.Stat(node)
	return attr.Mode.Type() == snapshot.TypeSymlink
}

func (p *publication) listSource(ctx context.Context) error {
	p.source = &source{snap: p.Tree()}
	return p.source.list(ctx, "", trail{p.Tree().Root()})
}

// write adds a standalone package of the new version and a patch package from the
// current one, in the 2018 layout.
func (p *publication) write(ctx context.Context) error {
	if err := cmp.Or(os.RemoveAll(p.scratch), os.Mkdir(p.scratch, 0o700), p.sumForeignPackages()); err != nil {
		return err
	}
	defer os.RemoveAll(p.scratch)
	if p.source.links > 0 {
		p.Log.Info("speedupdate has no symbolic links, so they are published as copies of their targets", "links", p.source.links)
	}
	if err := p.source.hashFiles(ctx); err != nil {
		return err
	}
	if err := p.addVersion(ctx, p.source); err != nil {
		return err
	}
	if p.Purge && !p.repo.hasStandalone(p.Version) {
		return fmt.Errorf("version %s in %s is made from older ones: choose a new version", p.Version, p.Mirror)
	}
	for _, e := range p.repo.prune(p.Kept, p.Purge) {
		p.Retire(e.name(), e.metadataName())
	}
	return p.stageCatalog()
}

// checkUnused refuses a repository that lacks only its `current`, since its list of packages would be lost.
func checkUnused(ctx context.Context, job *publish.Job) error {
	files, err := job.Mirror.List(ctx, ".")
	hasList, hasPackage := false, false
	for _, file := range files {
		hasList, hasPackage = hasList || file.Name == packagesFile, hasPackage || isPackageName(file.Name)
	}
	if hasList && hasPackage {
		return fmt.Errorf("%s has packages, but no file called %q: restore that, or use another directory", job.Mirror, currentFile)
	}
	return err
}

// addVersion writes the packages and enters them in the catalog. Publishing the
// current version again adds nothing, and so finishes a run that was killed.
func (p *publication) addVersion(ctx context.Context, src *source) error {
	repo, standalone := p.repo, edge{To: p.Version}
	var old *previous
	if repo.current.Revision != "" {
		var err error
		if old, err = p.previous(); err != nil {
			p.Log.Warn("no patch package is made, because the current version cannot be read", "cause", err)
		}
	}
	if p.Again && old != nil && old.equals(src) {
		return nil
	} else if p.Again {
		return publish.ErrOtherContent
	}
	if repo.has(standalone) {
		return fmt.Errorf("%s already has a file called %s: choose another version", p.Mirror, standalone.name())
	}
	steps := standaloneSteps(src, old)
	data, err := p.addPackage(ctx, standalone, steps)
	if err != nil {
		return err
	}
	// Two pairs of versions can give one name, as a_b to c and a to b_c do.
	if patch := (edge{From: repo.current.Revision, To: p.Version}); old != nil && !repo.has(patch) && !p.Purge {
		if err := p.addPatch(ctx, patch, &differ{src: src, old: old, standalone: steps, data: data.Reader()}); err != nil {
			return err
		}
	}
	repo.current = version{p.Version, p.Description}
	repo.versions = append(repo.versions, repo.current)
	return nil
}

// stageCatalog writes each index file twice. Replacing sha512sum.txt is the one step at
// which the copies take effect for this client; the plain files follow, for other clients.
func (p *publication) stageCatalog() error {
	names := []string{packagesFile, versionsFile, currentFile}
	for i, file := range []indexFile{{Packages: p.repo.packages}, {Versions: p.repo.versions}, {Current: &p.repo.current}} {
		data, err := file.marshal()
		if err != nil {
			return err
		}
		if old, listed := p.Index.Sums[names[i]]; listed {
			p.Retire(copyName(names[i], old[:]))
		}
		plain, err := p.AddText(names[i], publish.ListedTrailing, data)
		if err != nil {
			return err
		}
		if _, err := p.AddText(copyName(names[i], plain.Sum[:]), publish.Unlisted, data); err != nil {
			return err
		}
	}
	return nil
}

// sumForeignPackages lists the files of the packages that another tool made.
func (p *publication) sumForeignPackages() error {
	for _, e := range p.repo.packages {
		for _, name := range []string{e.name(), e.metadataName()} {
			if _, listed := p.Index.Sums[name]; listed {
				continue
			}
			if sum, err := sumfile.SumFile(p.repo.path(name)); err == nil {
				p.Index.Sums[name] = sum
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	return nil
}
