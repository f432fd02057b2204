package deltarepo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/snapshot"
)

// publisher adds one version to a mirror. Clients see none of it until the new
// repodata directory takes the place of the old.
type publisher struct {
	*publish.Job
	options  patchdir.Options
	tree     repodata.Repo
	packages []repodata.Package
	history  *history
	// text is the repomd.xml to publish, and repomd its meaning.
	text   []byte
	repomd *repodata.Repomd
}

// Traits implements [publish.Publisher].
func (Format) Traits() publish.Traits {
	return publish.Traits{SelfNamed: true, OwnIndex: publish.OwnIndex{
		Name: repodata.RepomdPath, Signature: repodata.SignaturePath, Notes: patchdir.Dir + "/notes", History: historyDir,
	}}
}

// revisionsFile remembers the published revisions, one on each line, beyond the kept ones.
const revisionsFile = patchdir.Dir + "/revisions"

// Survey implements [publish.Publisher].
func (Format) Survey(ctx context.Context, job *publish.Job) ([]publish.Repository, error) {
	if !holdsRepomd(job.Directory()) {
		return nil, nil
	}
	live, err := repodata.OpenDir(job.Directory())
	if err != nil {
		return []publish.Repository{{}}, nil // It is replaced with no delta.
	}
	text, _ := publish.ReadFile(ctx, job.Mirror, revisionsFile, maxSignatureSize)
	revisions := strings.Fields(string(text))
	// A killed run may have entered one that it never published.
	for i, revision := range slices.Backward(revisions) {
		if revision == live.Revision {
			revisions = revisions[:i]
			break
		}
	}
	kept, _ := fs.Glob(os.DirFS(job.Directory()), historyDir+"/[0-9]*")
	return []publish.Repository{{Versions: append(revisions, live.Revision), Published: make([]time.Time, max(len(kept), 1))}}, nil
}

// Plan implements [publish.Publisher]. The source is a repository as createrepo_c
// leaves it, and the version becomes its revision.
func (f Format) Plan(_ context.Context, job *publish.Job) (plan publish.Plan, err error) {
	p := &publisher{Job: job}
	if p.options, err = f.Options.settle(job).forDeltas(); err != nil {
		return plan, err
	}
	if err := p.readTree(); err != nil {
		return plan, err
	}
	listed := pathsOf(p.tree, p.packages)
	return publish.Plan{
		Selects: func(name string, _ snapshot.Mode) bool {
			_, selected := listed[name]
			return selected
		},
		Counts: func(name string) bool { return path.Ext(name) == ".rpm" }, Drops: map[publish.Feature]string{publish.Modes: ""},
		Checksummed: true, Current: p.listCurrent, Write: p.write,
		Check: func(ctx context.Context) error {
			p.checkLinked(listed)
			return p.checkVacant(ctx)
		},
	}, p.checkNotExcluded(listed)
}

func (p *publisher) write(ctx context.Context) (edition publish.Edition, err error) {
	if p.history, err = openHistory(p.Directory(), p.Log); err != nil {
		return edition, err
	}
	if err := p.chooseRepomd(); err != nil {
		return edition, err
	}
	edition.Index = &publish.DetachedIndex{
		Text: p.text, Signature: p.knownSignature(),
		Commit: func(signature []byte) error { return p.commit(ctx, signature) },
	}
	return edition, nil
}

// commit adds the version's files, which no client is led to yet, and then makes it current.
func (p *publisher) commit(ctx context.Context, signature []byte) error {
	previous := p.history.live
	if err := p.history.add(p.tree, p.repomd, p.text); err != nil {
		return err
	}
	replacements, err := p.copyPackages(ctx, previous)
	defer replacements.discard()
	if err != nil {
		return err
	}
	if err := p.writeDeltas(previous); err != nil {
		return err
	}
	revisions := slices.Compact(append(slices.Clip(p.Remembered()), p.revision())) // A tree may bring its own, even an old one.
	if err := publish.WriteFile(ctx, p.Mirror, revisionsFile, []byte(strings.Join(revisions, "\n")+"\n")); err != nil {
		return err
	}
	p.Report(publish.Entry{Name: repodata.RepomdPath, Size: int64(len(p.text))})
	if err := p.exchange(signature, replacements); err != nil {
		return err
	}
	if err := p.dropExpired(); err != nil {
		p.Log.Warn(fmt.Sprintf("removing old versions: %v", err))
	}
	return nil
}

func (p *publisher) readTree() (err error) {
	if p.Compression != "" {
		return errors.New("an RPM repository is published as createrepo_c compressed it: leave out --compression")
	}
	if p.tree, err = openRepo(p.Source); err != nil {
		return err
	}
	p.Source = rootOf(p.Source)
	if durable.SameFile(p.Source, p.Directory()) {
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
		p.repomd, p.text = live.Repomd, p.IndexText
		return nil
	}
	if p.Again {
		return publish.ErrOtherContent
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

// knownSignature finds a signature of the very bytes that are to be published.
func (p *publisher) knownSignature() []byte {
	lost := false
	for _, root := range []string{p.Source, p.Directory()} {
		signature, err := bounded.ReadFile(filepath.Join(root, repodata.SignaturePath), maxSignatureSize)
		if err != nil {
			continue
		}
		if text, _ := repodata.Directory(root).ReadRepomd(repodata.RepomdPath); slices.Equal(text, p.text) {
			return signature
		}
		lost = lost || root == p.Source
	}
	if lost && p.Signer == nil {
		p.Log.Warn("the tree's signature does not fit the new repomd.xml, so clients with a keyring will refuse it: give --sign-key")
	}
	return nil
}

// writeDeltas adds the delta from the previous version, and lists all that stay.
// Clients apply a chain in one pass, so each version needs only this one.
func (p *publisher) writeDeltas(previous *version) error {
	newest := p.history.live
	if previous != nil && previous != newest {
		maker, err := patchdir.Compare(previous.Repo, newest.Repo, p.options)
		if err == nil {
			err = maker.Write(p.history.output(filepath.Join(p.Directory(), newest.deltaDir())))
		}
		if format.IsDiskFull(err) {
			return err
		}
		if err != nil {
			p.Log.Warn(fmt.Sprintf("version %s gets no delta: %v", p.repomd.Revision, err))
		}
	}
	links, err := p.history.writeIndexes(p.Kept)
	for _, link := range links {
		if link.Location.Href == newest.deltaDir() {
			p.Report(publish.Entry{Name: link.Location.Href, Size: link.Cost(nil)})
		}
	}
	return err
}

// exchange replaces the repodata directory. The new one also holds the files of the
// kept versions, for clients that have yet to update, and files of unknown purpose.
func (p *publisher) exchange(signature []byte, replacements replacements) error {
	stage, err := repodata.NewStage(p.history.output(p.Directory()))
	if err != nil {
		return err
	}
	defer stage.Discard()
	if signature != nil {
		if err := stage.WriteFile(repodata.SignaturePath, signature); err != nil {
			return err
		}
	}
	for _, kept := range slices.Backward(p.history.kept(p.Kept)) {
		if err := linkAll(filepath.Join(kept.root, repodata.Dir), stage.Dir, anyName); err != nil {
			return err
		}
	}
	isForeign := func(name string) bool { return name != path.Base(repodata.SignaturePath) && !p.history.lists(name) }
	if err := linkAll(filepath.Join(p.Directory(), repodata.Dir), stage.Dir, isForeign); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, name := range []string{repodata.RepomdPath, repodata.SignaturePath} {
		publish.Postdate(filepath.Join(stage.Dir, path.Base(name)), filepath.Join(p.Directory(), name))
	}
	if err := replacements.commit(); err != nil {
		return err
	}
	return stage.Commit()
}
