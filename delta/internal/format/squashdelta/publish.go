package squashdelta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/squashdelta/patchfile"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

var _ interface {
	publish.Publisher
	publish.Shrinker
} = Format{}

// Traits implements publish.Publisher.
func (Format) Traits() publish.Traits { return publish.Traits{Shared: true} }

// publisher adds one version to a mirror.
type publisher struct {
	*publish.Job
	catalog *catalog
	// repo is the repository as it was before.
	repo *repository
	// checked has the outcome of checkImage, by file name.
	checked map[string]error
}

func newPublisher(job *publish.Job) (*publisher, error) {
	// With this entry the catalog knows the name for certain.
	index := *job.Index
	index.History = maps.Clone(index.History)
	index.History[job.Name] = job.Index.History[job.Name]
	c, err := newCatalog(&index)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", publish.Locate(job.Mirror, sumfile.Name), err)
	}
	return &publisher{Job: job, catalog: c, repo: c.repository(job.Name), checked: map[string]error{}}, nil
}

// Survey implements publish.Publisher.
func (Format) Survey(_ context.Context, job *publish.Job) (found []publish.Repository, err error) {
	p, err := newPublisher(job)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(append(p.catalog.names(), job.Name)))) {
		if repo := p.catalog.repository(name); len(repo.images) > 0 {
			found = append(found, publish.Repository{Name: name, Versions: repo.adoptedHistory(), Published: make([]time.Time, len(repo.images))})
		}
	}
	return found, nil
}

// Plan implements publish.Publisher.
func (Format) Plan(_ context.Context, job *publish.Job) (publish.Plan, error) {
	p, err := newPublisher(job)
	if err != nil {
		return publish.Plan{}, err
	}
	for _, name := range p.catalog.names() {
		if _, hinted, _ := p.catalog.repository(name).currentVersion(); hinted && name != p.Name {
			p.Unvouched(fmt.Sprintf("the line of %s that says which version of %q is current", publish.Locate(p.Mirror, sumfile.Name), name))
		}
	}
	return publish.Plan{Current: p.listCurrent, Write: p.write}, cmp.Or(p.checkVersion(), p.CheckCompression())
}

func (p *publisher) listCurrent(ctx context.Context) (publish.Listing, error) {
	image := p.latestImage()
	if image == nil {
		return nil, errors.New("its image is missing or damaged")
	}
	return publish.ListTree(ctx, image)
}

func (p *publisher) write(ctx context.Context) error {
	image, err := p.stageImage(ctx)
	if err != nil {
		return err
	}
	for _, version := range p.deltaSources() {
		if err := p.stageDelta(ctx, version, image); err != nil {
			return err
		}
	}
	p.Index.Current = append(p.catalog.currentTokens(p.Name), p.Name+"-"+p.Version)
	slices.Sort(p.Index.Current)
	p.prune()
	return slicedump.Stage(p.Job, image, publish.Listed)
}

// adoptedHistory orders the versions of a mirror that another tool has written.
func (r *repository) adoptedHistory() []string {
	current, _, err := r.currentVersion()
	history := slices.DeleteFunc(r.versions(), func(version string) bool { return version == current || version == aliasVersion })
	if err == nil && current != aliasVersion {
		history = append(history, current)
	}
	return history
}

func (p *publisher) checkVersion() error {
	stem := p.Name + "-" + p.Version
	parsed, _ := parseFileName(imageName(p.Name, p.Version))
	if _, suffix := parseFileName(deltaName(p.Name, p.Version, p.Version)); parsed.stem != stem || suffix == "" || p.Version == aliasVersion {
		return fmt.Errorf("clients would misread %s: a version cannot be %q, end in a compressor's suffix, or have very many dashes",
			imageName(p.Name, p.Version), aliasVersion)
	}
	if owner, ok := p.catalog.published[stem]; ok && owner != p.Name {
		return fmt.Errorf("%s already belongs to repository %q in %s: choose another version", imageName(p.Name, p.Version), owner, p.Mirror)
	}
	return nil
}

// deltaSources returns the versions within Keep, newest first, but none that stays only for
// its age. The previous one is among them even if it is not kept, since most clients have it.
func (p *publisher) deltaSources() []string {
	if p.Purge {
		return nil
	}
	sources := slices.Clone(p.Latest(max(p.Keep, 2)))
	slices.Reverse(sources)
	return slices.DeleteFunc(sources[1:], func(version string) bool { return p.repo.images[version] == nil })
}

// checkImage compares an image of the mirror with the index, once.
func (p *publisher) checkImage(image file) (path string, err error) {
	path = filepath.Join(p.Directory(), image.name)
	err, done := p.checked[image.name]
	if !done {
		err = checkSum(path, image.sum)
		p.checked[image.name] = err
	}
	return path, err
}

// latestImage opens the newest sound image among the last two versions, or returns nil.
func (p *publisher) latestImage() *squashfs.Reader {
	for _, version := range slices.Backward(p.Latest(2)) {
		if p.repo.images[version] == nil {
			continue
		}
		path, err := p.checkImage(p.repo.twin(version))
		if err != nil {
			continue
		}
		if image, err := bounded.Open(path); err == nil {
			p.Defer(func() { _ = image.Close() })
			reader, _ := squashfs.Open(image, image.Size()) // Without it, every block is compressed.
			return reader
		}
	}
	return nil
}

func (p *publisher) stageImage(ctx context.Context) (*publish.Staged, error) {
	image, err := p.Add(imageName(p.Name, p.Version), publish.Listed, func(out *os.File) error {
		return p.WriteSquashFS(ctx, out, p.latestImage())
	})
	if err != nil {
		return nil, err
	}
	if twins := p.repo.images[p.Version]; twins != nil && p.repo.twin(p.Version).sum != image.Sum {
		return nil, publish.ErrOtherContent
	}
	p.Report(image.Entry)
	return image, nil
}

// stageDelta goes on without a delta that cannot be made, since clients have other
// routes. Only a failure of the disk or an interrupt is an error.
func (p *publisher) stageDelta(ctx context.Context, version string, image *publish.Staged) error {
	name, source := deltaName(p.Name, version, p.Version), p.repo.twin(version)
	if sum, listed := p.Index.Sums[name]; listed && checkSum(filepath.Join(p.Directory(), name), sum) == nil {
		return nil
	}
	path, err := p.checkImage(source)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errWrongResult) {
		p.Log.Warn(fmt.Sprintf("%s is missing or damaged, so it leaves the index", path))
		p.Drop(source.name)
		return nil
	}
	var delta *publish.Staged
	if err == nil {
		delta, err = p.Add(name, publish.Listed, func(out *os.File) error { return makeUsefulDelta(ctx, out, path, image) })
	}
	switch {
	case err == nil:
		p.Report(delta.Entry)
	case ctx.Err() != nil || format.IsDiskFull(err):
		return err
	case errors.Is(err, patchfile.ErrNotExpandable) || errors.Is(err, errNoSaving):
		p.Log.Info(fmt.Sprintf("no delta from version %s: %v", version, err))
	default:
		p.Log.Warn(fmt.Sprintf("no delta from version %s: %v", version, err))
	}
	return nil
}

var errNoSaving = errors.New("it would be nearly as large as the image")

func makeUsefulDelta(ctx context.Context, out *os.File, oldPath string, image *publish.Staged) error {
	old, err := bounded.Open(oldPath)
	if err != nil {
		return err
	}
	defer old.Close()
	if err := makeCheckedDelta(ctx, out, old.SectionReader, image.Reader()); err != nil {
		return err
	}
	delta, err := bounded.Content(out)
	if err == nil && delta.Size() > image.Size/10*9 {
		return errNoSaving
	}
	return err
}

// currentTokens returns the Current tokens of all repositories but one. A hint
// becomes signed text.
func (c *catalog) currentTokens(except string) (tokens []string) {
	for _, name := range c.names() {
		if version, _, err := c.repository(name).currentVersion(); err == nil && name != except && version != aliasVersion {
			tokens = append(tokens, name+"-"+version)
		}
	}
	return tokens
}
