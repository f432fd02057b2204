package deltarepo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"reflect"
	"slices"
	"syscall"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// publisher adds one version to a mirror. Clients see none of it until the new
// repodata directory takes the place of the old.
type publisher struct {
	format.Publication
	given    Options
	options  patchdir.Options
	tree     repodata.Repo
	packages []repodata.Package
	history  *history
	// text is the repomd.xml to publish, and repomd its meaning.
	text   []byte
	repomd *repodata.Repomd
}

// Publish implements [format.Publisher]. The source is a repository as createrepo_c
// leaves it, and the version becomes its revision.
func (f Format) Publish(ctx context.Context, publication format.Publication) ([]format.PublishedFile, error) {
	p := &publisher{Publication: publication, given: f.Options}
	if err := p.readTree(); err != nil {
		return nil, err
	}
	var err error
	if p.history, err = openHistory(p.Mirror, p.Log); err != nil {
		return nil, err
	}
	if err := p.chooseRepomd(); err != nil {
		return nil, err
	}
	signature, err := p.signature(ctx)
	if err != nil {
		return nil, err
	}
	previous := p.history.live
	if err := p.history.add(p.tree, p.repomd, p.text); err != nil {
		return nil, err
	}
	replacements, err := p.copyPackages(ctx, previous)
	defer replacements.discard()
	if err != nil {
		return nil, err
	}
	files, err := p.writeDeltas(previous)
	if err != nil {
		return nil, err
	}
	if err := p.commit(signature, replacements); err != nil {
		return nil, err
	}
	if err := p.history.prune(p.Keep); err != nil {
		p.Log.Warn(fmt.Sprintf("removing old versions: %v", err))
	}
	return append(files, format.PublishedFile{Name: repodata.RepomdPath, Size: int64(len(p.text))}), nil
}

func (p *publisher) readTree() (err error) {
	if p.Compression != "" {
		return errors.New("an RPM repository is published as createrepo_c compressed it: leave out --compression")
	}
	if p.options, err = p.given.forDeltas(); err != nil {
		return err
	}
	if p.tree, err = openRepo(p.Source); err != nil {
		return err
	}
	p.Source = rootOf(p.Source)
	if durable.SameFile(p.Source, p.Mirror) {
		return fmt.Errorf("%s cannot be its own mirror: publish to another directory", p.Source)
	}
	if patchdir.IsDelta(p.tree.Repomd) {
		return fmt.Errorf("%s is a delta, not a repository", p.Source)
	}
	for _, record := range p.tree.Records {
		if href := record.Location.Href; path.Dir(href) != repodata.Dir {
			return fmt.Errorf("%s: metadata file %q is not in the repodata directory", p.tree.Source.Name(repodata.RepomdPath), href)
		}
	}
	primary, err := p.tree.Primary()
	if err == nil {
		p.packages, err = primary.Packages()
	}
	return err
}

// chooseRepomd keeps the tree's own repomd.xml unless it needs the version, an id,
// or a time later than the mirror's: clients order versions by that time.
func (p *publisher) chooseRepomd() (err error) {
	live := p.history.live
	if live != nil && live.Revision == p.revision() && sameRecords(live.Repomd, p.tree.Repomd) {
		p.repomd = live.Repomd
		p.text, err = repodata.Directory(live.root).ReadRepomd(repodata.RepomdPath)
		return err
	}
	if live != nil && live.Revision == p.Version {
		return fmt.Errorf("%s already has version %s, with other content: choose a new --version", p.Mirror, p.Version)
	}
	edited := *p.tree.Repomd
	p.repomd, edited.Revision, edited.Records = &edited, p.revision(), slices.Clone(edited.Records)
	if live != nil && edited.Timestamp() <= live.Timestamp() {
		edited.Records[0].Timestamp = live.Timestamp() + 1
	}
	if p.options.Dialect == patchdir.Removed {
		// That dialect's index knows versions by their id alone.
		id, _ := repodata.ContentHash(p.options.IDType, p.packages) // the options are checked
		edited.RepoID = &id
	}
	if reflect.DeepEqual(p.repomd, p.tree.Repomd) {
		p.text, err = repodata.Directory(p.Source).ReadRepomd(repodata.RepomdPath)
	} else {
		p.text, err = edited.Encode()
	}
	return err
}

func (p *publisher) revision() string { return cmp.Or(p.Version, p.tree.Revision) }

func sameRecords(a, b *repodata.Repomd) bool {
	return len(a.Records) == len(b.Records) && !slices.ContainsFunc(a.Records, func(record repodata.Record) bool {
		other, _ := b.Record(record.Type)
		return record.Checksum != other.Checksum || record.Location != other.Location
	})
}

// signature signs repomd.xml, or else finds a signature of the very same bytes.
func (p *publisher) signature(ctx context.Context) ([]byte, error) {
	if p.Signer != nil {
		return p.Signer.DetachSign(ctx, p.text)
	}
	lost := false
	for _, root := range []string{p.Source, p.Mirror} {
		signature, err := bounded.ReadFile(filepath.Join(root, repodata.SignaturePath), maxSignatureSize)
		if err != nil {
			continue
		}
		if text, _ := repodata.Directory(root).ReadRepomd(repodata.RepomdPath); slices.Equal(text, p.text) {
			return signature, nil
		}
		lost = true
	}
	if lost {
		p.Log.Warn("the new repomd.xml is unsigned, so clients with a keyring will refuse it: give --sign-key")
	}
	return nil, nil
}

// writeDeltas adds the delta from the previous version, and lists all that stay.
// Clients apply a chain in one pass, so each version needs only this one.
func (p *publisher) writeDeltas(previous *version) ([]format.PublishedFile, error) {
	newest := p.history.live
	if previous != nil && previous != newest {
		maker, err := patchdir.Compare(previous.Repo, newest.Repo, p.options)
		if err == nil {
			err = maker.Write(filepath.Join(p.Mirror, newest.deltaDir()))
		}
		if errors.Is(err, syscall.ENOSPC) {
			return nil, err
		}
		if err != nil {
			p.Log.Warn(fmt.Sprintf("version %s gets no delta: %v", p.repomd.Revision, err))
		}
	}
	links, err := p.history.writeIndexes(p.Keep)
	for _, link := range links {
		if link.Location.Href == newest.deltaDir() {
			return []format.PublishedFile{{Name: link.Location.Href, Size: link.Cost(nil)}}, err
		}
	}
	return nil, err
}

// commit exchanges the repodata directory. The new one also holds the files of the
// kept versions, for clients that have yet to update, and files of unknown purpose.
func (p *publisher) commit(signature []byte, replacements replacements) error {
	stage, err := repodata.NewStage(p.Mirror)
	if err != nil {
		return err
	}
	defer stage.Discard()
	if signature != nil {
		if err := durable.WriteFile(filepath.Join(stage.Dir, path.Base(repodata.SignaturePath)), signature, publicFile); err != nil {
			return err
		}
	}
	for _, kept := range slices.Backward(p.history.kept(p.Keep)) {
		if err := linkAll(filepath.Join(kept.root, repodata.Dir), stage.Dir, func(string) bool { return true }); err != nil {
			return err
		}
	}
	isForeign := func(name string) bool { return name != path.Base(repodata.SignaturePath) && !p.history.lists(name) }
	if err := linkAll(filepath.Join(p.Mirror, repodata.Dir), stage.Dir, isForeign); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := replacements.commit(); err != nil {
		return err
	}
	return stage.Commit()
}
