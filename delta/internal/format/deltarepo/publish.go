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
	history
	options patchdir.Options
	access  durable.Access

	tree     repodata.Repo
	packages []repodata.Package
	listed   paths
	missing  []rpm
	// next is the tree under the repomd.xml to publish. With republishes, that is the live one.
	next          repodata.Repo
	republishes   bool
	kept, expired []repodata.Repo
}

// path returns where a file of the mirror lies.
func (p *publisher) path(name string) string { return filepath.Join(p.Directory(), name) }

// output is a repository below the mirror, or the mirror itself.
func (p *publisher) output(dir string) repodata.Output {
	return repodata.Output{Root: p.path(dir), Access: p.access}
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
	h := readHistory(job.Directory())
	if h.liveErr != nil {
		return []publish.Repository{{}}, nil // It is replaced with no delta.
	}
	text, _ := publish.ReadFile(ctx, job.Mirror, revisionsFile, maxSignatureSize)
	revisions := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	// A killed run may have entered one that it never published.
	for i, revision := range slices.Backward(revisions) {
		if revision == h.live.Revision {
			revisions = revisions[:i]
			break
		}
	}
	return []publish.Repository{{Versions: append(revisions, h.live.Revision), Published: make([]time.Time, len(h.versions))}}, nil
}

// Plan implements [publish.Publisher]. The source is a repository as createrepo_c
// leaves it, and the version becomes its revision.
func (f Format) Plan(ctx context.Context, job *publish.Job) (plan publish.Plan, err error) {
	p := &publisher{Job: job, history: readHistory(job.Directory())}
	if p.options, err = f.Options.settle(job).forDeltas(); err != nil {
		return plan, err
	}
	if err := p.readTree(); err != nil {
		return plan, err
	}
	p.listed = paths{}.add(p.tree, p.packages)
	return publish.Plan{
		Selects: func(name string, _ snapshot.Mode) bool { return p.listed[name] != 0 },
		Counts:  func(name string) bool { return path.Ext(name) == ".rpm" }, Drops: map[publish.Feature]string{publish.Modes: ""},
		Checksummed: true, Current: p.listCurrent, Write: p.write,
		Index: func() publish.DetachedIndex {
			return publish.DetachedIndex{Text: p.next.Text, Signature: p.knownSignature(), Commit: func(signature []byte) error { return p.commit(ctx, signature) }}
		},
		Check: func(ctx context.Context) error {
			p.checkLinked()
			return p.findMissing(ctx)
		},
	}, p.checkNotExcluded()
}

// write only decides what to publish. Nothing is copied until that is signed.
func (p *publisher) write(context.Context) (err error) {
	if p.access, err = durable.AccessOf(p.Directory()); err != nil {
		return err
	}
	if err := p.chooseRepomd(); err != nil {
		return err
	}
	return p.expire()
}

// commit adds the version's files, which no client is led to yet, and then makes it current.
func (p *publisher) commit(ctx context.Context, signature []byte) error {
	out := p.output(".")
	out.Keep = func(string) bool { return true } // The ledger removes what has expired.
	stage, err := repodata.NewStage(out)
	if err != nil {
		return err
	}
	defer stage.Discard()
	if err := p.enter(p.next); err != nil {
		return err
	}
	waiting, err := p.copyPackages(ctx, stage.Dir)
	if err != nil {
		return err
	}
	if err := p.writeDelta(); format.IsDiskFull(err) {
		return err
	} else if err != nil {
		p.Log.Warn(fmt.Sprintf("version %s gets no delta: %v", p.revision(), err))
	}
	if err := p.pruneHistory(ctx); err != nil {
		return err
	}
	revisions := slices.Compact(append(slices.Clip(p.Remembered()), p.revision())) // A tree may bring its own, even an old one.
	if err := publish.WriteFile(ctx, p.Mirror, revisionsFile, []byte(strings.Join(revisions, "\n")+"\n")); err != nil {
		return err
	}
	p.Report(publish.Entry{Name: repodata.RepomdPath, Size: int64(len(p.next.Text))})
	return p.exchange(stage, signature, waiting)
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
	p.packages, err = p.tree.Packages()
	return err
}

// chooseRepomd keeps the tree's own repomd.xml unless it needs the version, an id,
// or a time later than the mirror's: clients order versions by that time.
func (p *publisher) chooseRepomd() (err error) {
	p.next = p.tree
	if p.republishes = p.liveErr == nil && p.live.Revision == p.revision() && sameRecords(p.live, p.tree); p.republishes {
		p.next.Repomd, p.next.Text = p.live.Repomd, p.IndexText
		return nil
	}
	if p.Again {
		return publish.ErrOtherContent
	}
	edited := *p.tree.Repomd
	p.next.Repomd, edited.Revision, edited.Records = &edited, p.revision(), slices.Clone(edited.Records)
	if p.liveErr == nil && edited.Timestamp() <= p.live.Timestamp() {
		edited.Records[0].Timestamp = p.live.Timestamp() + 1
	}
	if p.options.Dialect == patchdir.Removed {
		// That dialect's index knows versions by their id alone.
		id, _ := repodata.ContentHash(p.options.IDType, p.packages) // the options are checked
		edited.RepoID = &id
	}
	if !reflect.DeepEqual(&edited, p.tree.Repomd) {
		p.next.Text, err = edited.Encode()
	}
	return err
}

func (p *publisher) revision() string { return cmp.Or(p.Version, p.tree.Revision) }

// knownSignature finds a signature of the very bytes that are to be published.
func (p *publisher) knownSignature() []byte {
	own, err := bounded.ReadFile(filepath.Join(p.Source, repodata.SignaturePath), maxSignatureSize)
	if err == nil && slices.Equal(p.tree.Text, p.next.Text) {
		return own
	}
	if published, _ := bounded.ReadFile(p.path(repodata.SignaturePath), maxSignatureSize); published != nil && p.republishes {
		return published
	}
	if err == nil && p.Signer == nil {
		p.Log.Warn("the tree's signature does not fit the new repomd.xml, so clients with a keyring will refuse it: give --sign-key")
	}
	return nil
}

// writeDelta adds the delta from the live version, which it enters in the history if another
// tool published it. Clients apply a chain in one pass, so each version needs only this delta.
func (p *publisher) writeDelta() error {
	if p.republishes || p.Purge || errors.Is(p.liveErr, fs.ErrNotExist) {
		return nil
	} else if p.liveErr != nil {
		return p.liveErr
	}
	if p.live.Source == repodata.Directory(p.Directory()) {
		if err := p.enter(p.live); err != nil {
			return err
		}
	}
	maker, err := patchdir.Compare(p.live, p.next, p.options)
	if err != nil {
		return err
	}
	return maker.Write(p.output(deltaDir(p.next)))
}

// exchange replaces the repodata directory, and just before that the RPMs that were rebuilt.
func (p *publisher) exchange(stage *repodata.Stage, signature []byte, waiting map[string]string) error {
	if signature != nil {
		if err := stage.WriteFile(repodata.SignaturePath, signature); err != nil {
			return err
		}
	}
	if err := stage.Link(p.path(versionDir(p.next))); err != nil {
		return err
	}
	for _, name := range []string{repodata.RepomdPath, repodata.SignaturePath} {
		publish.Postdate(filepath.Join(stage.Dir, path.Base(name)), p.path(name))
	}
	for from, to := range waiting {
		if err := durable.Rename(from, to); err != nil {
			return err
		}
	}
	return stage.Commit()
}
