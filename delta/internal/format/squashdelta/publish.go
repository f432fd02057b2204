package squashdelta

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/squashdelta/patchfile"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// maxHistory bounds the versions that the index remembers: a year of daily ones.
const maxHistory = 366

var _ format.Publisher = Format{}

// publisher adds one version to a mirror.
type publisher struct {
	format.Publication
	index   *sumfile.Index
	catalog *catalog
	// repo is the repository as it was before.
	repo *repository
	// history has its versions, oldest first, ending with the new one.
	history []string
	stage   *stage
}

// Publish implements format.Publisher. Publishing the current version again, with
// the same content, restores whatever is missing of it and signs a fresh index.
func (Format) Publish(ctx context.Context, publication format.Publication) ([]format.PublishedFile, error) {
	files, err := publish(ctx, publication)
	if format.IsDiskFull(err) && pruneEarly(ctx, publication) {
		return publish(ctx, publication)
	}
	return files, err
}

func publish(ctx context.Context, publication format.Publication) ([]format.PublishedFile, error) {
	p, err := newPublisher(publication)
	if err != nil {
		return nil, err
	}
	defer p.stage.discard()
	p.stage.sweep(p.index, p.repo.filesOf(p.previous(), p.history))
	image, err := p.stageImage(ctx)
	if err != nil {
		return nil, err
	}
	for _, version := range p.deltaSources() {
		if err := p.stageDelta(ctx, version, image); err != nil {
			return nil, err
		}
	}
	if err := p.stageDump(image); err != nil {
		return nil, err
	}
	if err := p.commit(ctx); err != nil {
		return nil, err
	}
	return p.stage.report(), nil
}

func newPublisher(publication format.Publication) (*publisher, error) {
	p := &publisher{Publication: publication}
	var err error
	if p.index, err = sumfile.Load(p.Mirror); err != nil {
		return nil, err
	}
	if err := p.index.CheckSigner(p.Mirror, p.Signer); err != nil {
		return nil, err
	}
	// With this entry the catalog knows the name for certain.
	p.history = p.index.History[p.Name]
	p.index.History[p.Name] = p.history
	if p.catalog, err = newCatalog(p.index); err != nil {
		return nil, fmt.Errorf("%s: %w", filepath.Join(p.Mirror, sumfile.Name), err)
	}
	p.repo = p.catalog.repository(p.Name)
	if len(p.history) == 0 {
		p.history = p.repo.adoptedHistory()
	}
	if err := p.checkVersion(); err != nil {
		return nil, err
	}
	if !slices.Contains(p.history, p.Version) {
		p.history = append(slices.Clip(p.history), p.Version)
	}
	p.stage, err = openStage(p.Mirror, p.Name, p.Log)
	return p, err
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
	if i := slices.Index(p.history, p.Version); i >= 0 && i < len(p.history)-1 {
		return p.errReused("before " + p.history[len(p.history)-1])
	}
	return nil
}

func (p *publisher) errReused(how string) error {
	return fmt.Errorf("version %s of %s is already published in %s, %s, and a version never changes: choose a new one", p.Version, p.Name, p.Mirror, how)
}

// previous returns the version before the new one, or "".
func (p *publisher) previous() string {
	if len(p.history) < 2 {
		return ""
	}
	return p.history[len(p.history)-2]
}

func lastOf(versions []string, n int) []string { return versions[max(len(versions)-n, 0):] }

// deltaSources returns the kept versions, newest first. The previous one is among
// them even if it is not kept, since most clients have it.
func (p *publisher) deltaSources() []string {
	sources := slices.Clone(lastOf(p.history, max(p.Keep, 2)))
	slices.Reverse(sources)
	return slices.DeleteFunc(sources[1:], func(version string) bool { return p.repo.images[version] == nil })
}

func (p *publisher) stageImage(ctx context.Context) (*stagedFile, error) {
	image, err := p.stage.add(imageName(p.Name, p.Version), func(out *os.File) error { return fileimage.WriteSquashFS(ctx, out, p.Publication) })
	if err != nil {
		return nil, err
	}
	if twins := p.repo.images[p.Version]; twins != nil && p.repo.twin(p.Version).sum != image.sum {
		return nil, p.errReused("with other content")
	}
	return image, p.stage.checkVacant(image, p.index)
}

// stageDelta goes on without a delta that cannot be made, since clients have other
// routes. Only a failure of the disk or an interrupt is an error.
func (p *publisher) stageDelta(ctx context.Context, version string, image *stagedFile) error {
	name, source := deltaName(p.Name, version, p.Version), p.repo.twin(version)
	if sum, listed := p.index.Sums[name]; listed && checkSum(filepath.Join(p.Mirror, name), sum) == nil {
		return nil
	}
	path := filepath.Join(p.Mirror, source.name)
	err := checkSum(path, source.sum)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errWrongResult) {
		p.Log.Warn(fmt.Sprintf("%s is missing or damaged, so it leaves the index", path))
		p.stage.retire(p.index, source.name)
		return nil
	}
	if err == nil {
		_, err = p.stage.add(name, func(out *os.File) error { return makeUsefulDelta(ctx, out, path, image) })
	}
	switch {
	case err == nil || ctx.Err() != nil || format.IsDiskFull(err):
		return err
	case errors.Is(err, patchfile.ErrNotExpandable) || errors.Is(err, errNoSaving):
		p.Log.Info(fmt.Sprintf("no delta from version %s: %v", version, err))
	default:
		p.Log.Warn(fmt.Sprintf("no delta from version %s: %v", version, err))
	}
	return nil
}

var errNoSaving = errors.New("it would be nearly as large as the image")

func makeUsefulDelta(ctx context.Context, out *os.File, oldPath string, image *stagedFile) error {
	old, err := openSection(oldPath)
	if err != nil {
		return err
	}
	defer old.Close()
	if err := makeCheckedDelta(ctx, out, old.SectionReader, image.content()); err != nil {
		return err
	}
	delta, err := sectionOf(out)
	if err == nil && delta.Size() > image.size/10*9 {
		return errNoSaving
	}
	return err
}

func (p *publisher) stageDump(image *stagedFile) error {
	_, err := p.stage.add(slicedump.DumpName(image.name), func(out *os.File) error {
		dump, err := slicedump.NewDump(image.name, slicedump.SliceFor(image.size), image.content())
		if err == nil {
			_, err = out.Write(dump.Encode())
		}
		return err
	})
	return err
}

// commit puts the new files in place, then the index, and only then removes files.
func (p *publisher) commit(ctx context.Context) error {
	p.prune()
	p.index.Current = append(p.catalog.currentTokens(p.Name), p.Name+"-"+p.Version)
	slices.Sort(p.index.Current)
	p.index.History[p.Name] = lastOf(p.history, max(maxHistory, p.Keep))
	return p.saveIndex(ctx)
}

func (p *publisher) saveIndex(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := p.stage.install(p.index); err != nil {
		return err
	}
	if err := p.index.Save(ctx, p.Mirror, p.Signer); err != nil {
		return err
	}
	// A client that read the old index a moment ago still needs what led to its version.
	p.stage.sweep(p.index, p.repo.filesOf(p.previous(), p.history))
	return nil
}

// currentTokens returns the Current tokens of all repositories but one. The
// publisher's own disk is trusted, so a hint there becomes signed text.
func (c *catalog) currentTokens(except string) (tokens []string) {
	for _, name := range c.names() {
		if version, _, err := c.repository(name).currentVersion(); err == nil && name != except && version != aliasVersion {
			tokens = append(tokens, name+"-"+version)
		}
	}
	return tokens
}
