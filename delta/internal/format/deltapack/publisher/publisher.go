// Package publisher adds a version to a deltapack mirror. It needs no older tree and no
// copy of the mirror: what is already there, it learns from the mirror's own directories.
package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
)

// publication is the writing of one version.
type publication struct {
	*publish.Job
	ctx context.Context
	// present has the sizes of the repository's files as they were before this run wrote any.
	present map[string]int64
	// offered has the files that the mirror's clients may have been led to.
	offered  []string
	profiles profiles
	// catalog and archive are the mirror's, and become the new ones.
	catalog packfile.Catalog
	archive *archive
	// latest is the version that was current at the start, whether or not it is still whole.
	latest  packfile.Version
	uploads *uploads
	// lostPacks are those of the layout that are not there, or have another size.
	lostPacks map[packfile.ID]bool
	// packed sums the sizes of the packs that this run has written.
	packed int64
	// issued has the highest ordinals at the start.
	issued   [object.Kinds]uint64
	backward packfile.Backward
	// One of amendment and copy is set if the version is made from its changes alone.
	amendment *amendment
	copy      *exactCopy
	// These do their work once. current is the tree of latest.
	readCatalog, open func() error
	stock             func() (stocks, error)
	current           func() *tree.Reader
}

// Survey returns the mirror's repositories.
func Survey(ctx context.Context, job *publish.Job) (found []publish.Repository, failure error) {
	for repository, name := range packfile.Catalogs(job.Index.Sums) {
		entry := publish.Repository{Name: repository}
		if catalog, err := readFile(ctx, job.Mirror, name, packfile.MaxCatalogSize, packfile.DecodeCatalog); err == nil {
			for _, v := range catalog.Versions {
				entry.Versions, entry.Published = append(entry.Versions, v.Name), append(entry.Published, time.Unix(v.Published, 0))
			}
		} else if !isDamage(err) {
			failure = err
		}
		found = append(found, entry)
	}
	return found, failure
}

// Plan is that of the job's version, with the start-up profiles in the given files.
func Plan(ctx context.Context, job *publish.Job, profileFiles []string) (plan publish.Plan, err error) {
	if job.Compression != "" && job.Compression != "zstd" {
		return plan, errors.New("the deltapack format always uses zstd: leave out --compression")
	}
	if len(job.Description) > packfile.MaxDescription {
		return plan, fmt.Errorf("the description is longer than the %d bytes that deltapack holds", packfile.MaxDescription)
	}
	p := &publication{Job: job, ctx: ctx, archive: newArchive(ctx, job), uploads: newUploads(ctx, job)}
	p.readCatalog, p.open, p.stock = sync.OnceValue(p.loadCatalog), sync.OnceValue(p.openMirror), sync.OnceValues(p.takeStock)
	p.current = sync.OnceValue(func() *tree.Reader { return tree.Open(p.archive, p.latest.Root) })
	if p.profiles, err = readProfiles(profileFiles); err != nil {
		return plan, err
	}
	plan.Lacks, plan.Changes = p.lacks, p.changes
	plan.Open = func() (snapshot.Snapshot, error) {
		err := p.readCatalog()
		return p.current(), err
	}
	plan.Current = func(ctx context.Context) (publish.Listing, error) {
		if err := p.readCatalog(); err != nil {
			return nil, err
		}
		return publish.ListTree(ctx, p.current())
	}
	plan.Write = func(context.Context) error {
		err := p.write()
		if err = cmp.Or(err, p.uploads.wait()); format.IsDiskFull(err) {
			p.uploads.undo(ctx, p.present)
		}
		return err
	}
	// An index that was restored from a backup leads to files that the ledger has retired since.
	if p.OwnsAny() && p.readCatalog() == nil {
		for _, name := range p.offered {
			if p.Owns(name) {
				p.Hold(name, "")
			}
		}
	}
	return plan, p.checkListed()
}

// checkListed looks for a catalog that was once current, in a repository that the index lacks.
func (p *publication) checkListed() error {
	if _, listed := packfile.Catalogs(p.Index.Sums)[p.Name]; listed {
		return nil
	}
	err := p.list()
	for name := range p.present {
		if _, _, kind, _ := packfile.ParseName(name); kind == packfile.CatalogFile && !p.Owns(name) {
			p.IndexIsLost(sumfile.Name)
			break
		}
	}
	return err
}

// head returns the latest version that is whole, if there is one.
func (p *publication) head() (head packfile.Version) {
	if len(p.catalog.Versions) > 0 {
		head = p.catalog.Head()
	}
	return head
}

// write adds the version, and retires the files that no kept version needs.
func (p *publication) write() error {
	if err := p.list(); err != nil { // An earlier listing has files that were swept since.
		return err
	}
	held, err := p.stock()
	if err != nil {
		return err
	}
	p.stock = nil // What follows the tree needs the memory of both.
	p.archive.frames.Clear()
	head, version := p.head(), packfile.Version{Name: p.Version, Description: p.Description, Published: time.Now().Unix()}
	whole := p.Again && head.Name == p.Version
	switch {
	case p.copy != nil:
		version.Root, err = p.addCopy()
	case whole && p.amendment == nil && len(p.profiles) == 0 && p.RememberText(digestNote, "") == "":
		version.Root, err = head.Root, p.compareWithCurrent(held)
	default:
		version.Root, err = p.addTree(held, whole)
	}
	if err == nil {
		err = p.CloseTree()
	}
	if p.isPartial() && !p.Again {
		p.Remember(digestNote, []string{})
	}
	version.Added = p.packed
	switch {
	case err != nil:
	case whole && version.Top != head.Top:
		err = publish.ErrOtherContent
	case whole && p.Purge:
		err = p.purge(head)
	case whole:
		if err = p.restorePatch(); err == nil && len(p.lostPacks) > 0 {
			err = p.repack()
		}
	case p.Purge:
		err = p.purge(version)
	default:
		err = p.addVersion(version)
	}
	if err != nil {
		return err
	}
	return p.finish()
}

// addVersion makes a version the current one, and drops those that are not to be kept.
func (p *publication) addVersion(version packfile.Version) error {
	from, all := p.head().Top, append(p.catalog.Versions, version)
	p.catalog.Versions = all[max(len(all)-min(p.Kept, packfile.MaxVersions), 0):]
	if !from.IsZero() && from != version.Top {
		if err := p.addPatches(from); err != nil {
			return err
		}
	}
	if p.repackIsDue(all) {
		return p.repack()
	}
	return nil
}

// purge leaves no object that the version does not need.
func (p *publication) purge(version packfile.Version) error {
	version.Patch, version.From = packfile.File{}, packfile.Origin{}
	p.catalog.Versions = []packfile.Version{version}
	return p.repack()
}

// store gives the tree's objects to a sink, and returns its root and its digest.
func (p *publication) store(to object.Sink, held stock) (root tree.Entry, totals snapshot.Totals, digest string, err error) {
	digester := newDigester(to)
	memo, builder := loadMemo(p.Job, held, digester), &tree.Builder{Sink: digester}
	files := &copier{memo: memo, p: p, builder: builder}
	if p.amendment != nil {
		root, totals, err = p.amend(builder, files)
	} else {
		root, totals, err = builder.Directory(p.ctx, tree.RootName, p.Tree(), files)
	}
	if err = cmp.Or(files.failure, err); err == nil {
		if err = p.VerifyTree(); err == nil {
			memo.save()
		}
	}
	return root, totals, digester.of(root), err
}

// compareWithCurrent refuses another tree than that of a version which an amendment may have
// made. That can have equal objects at several addresses, which building it afresh would not give.
func (p *publication) compareWithCurrent(held stocks) error {
	if id := p.SourceID(); id != "" && id == p.latest.Top.Hash.String() {
		return nil
	}
	root, err := p.addTree(held, true)
	if err == nil && root.Top == p.latest.Top || err != nil && !errors.Is(err, publish.ErrOtherContent) {
		return err
	}
	p.Remember(digestNote, []string{}) // With one, the next run would demand the same top.
	current := p.current()
	err = snapshot.Walk(p.Tree(), p.Tree().Root(), func(name string, _ snapshot.Node, attr snapshot.Attr) error {
		node, err := snapshot.Resolve(current, name)
		if errors.Is(err, fs.ErrNotExist) {
			return publish.ErrOtherContent
		}
		old, errStat := current.Stat(node)
		if err = cmp.Or(err, errStat, p.ctx.Err()); err == nil && (old.Mtime != attr.Mtime || old.Nlink != max(attr.Nlink, 1)) {
			return publish.ErrOtherContent
		}
		return err
	})
	if err != nil {
		return err
	}
	return snapshot.Diff(current, p.Tree(), func(snapshot.Change) error { return publish.ErrOtherContent })
}

// compareWithLost refuses to write the current version afresh from another tree.
func (p *publication) compareWithLost() error {
	if id := p.SourceID(); id != "" && id == p.latest.Top.Hash.String() {
		return nil
	}
	published := p.RememberText(digestNote, "")
	if published == "" {
		return fmt.Errorf("version %s in %s is damaged, so nothing shows that the tree is still the same: choose a new version", p.Version, p.Mirror)
	}
	_, _, digest, err := p.store(discard{}, stock{})
	if err == nil && digest != published {
		return publish.ErrOtherContent
	}
	return err
}

// addTree puts the objects that the mirror lacks into new packs. With frozen, there must be none.
func (p *publication) addTree(held stocks, frozen bool) (version tree.Root, err error) {
	if err := p.inheritProfiles(); err != nil {
		return version, err
	}
	if p.Again && !frozen {
		if err := p.compareWithLost(); err != nil {
			return version, err
		}
	}
	out := p.newPacker(frozen)
	defer out.close()
	root, totals, digest, err := p.store(sink{out, held.tree}, held.tree)
	if err == nil && len(p.profiles) > 0 {
		err = out.flush() // Profiles are copied from the packs.
	}
	if err != nil {
		return version, err
	}
	if p.amendment == nil {
		p.RememberText(digestNote, digest)
	}
	builder := &tree.Builder{Sink: sink{out, held.rest}}
	drafts, err := p.drafts(root, builder.Sink)
	if err != nil {
		return version, err
	}
	if frozen { // The top must come out the same, and need not say that there are no xattrs.
		if err := p.current().CheckRoot(); err != nil {
			return version, err
		}
		totals.Xattrs = p.current().Totals().Xattrs
	}
	if version.Top, err = builder.Top(root, drafts, totals.Xattrs); err != nil {
		return version, err
	}
	version.Totals = totals
	return version, out.flush()
}

// files returns the names of all that a catalog leads to.
func (p *publication) files() []string {
	names := []string{p.catalog.Layout.ID.Name(p.Name, packfile.LayoutFile)}
	if p.backward.Patch.Size > 0 {
		names = append(names, p.backward.Patch.ID.Name(p.Name, packfile.PatchFile))
	}
	for _, v := range p.catalog.Versions {
		if v.Patch.Size > 0 {
			names = append(names, v.Patch.ID.Name(p.Name, packfile.PatchFile))
		}
	}
	for _, shelf := range p.archive.layout {
		for _, pack := range shelf.Packs {
			names = append(names, pack.Name(p.Name))
		}
	}
	return names
}

// finish writes the layout, stages the catalog, and gives up the files that it does not lead to.
func (p *publication) finish() error {
	p.notePromotions()
	p.backward = p.catalog.Backward(p.backward.Note())
	p.Remember(packfile.BackwardNote, p.backward.Note())
	layout := p.archive.layout.Encode()
	p.catalog.Layout = packfile.FileOf(layout)
	if err := p.uploads.start(p.catalog.Layout.ID.Name(p.Name, packfile.LayoutFile), layout); err != nil {
		return err
	}
	catalog := p.catalog.Encode()
	name := packfile.IDOf(catalog).Name(p.Name, packfile.CatalogFile)
	p.giveUpAllBut(append(p.files(), name))
	p.Report(publish.Entry{Name: p.dir() + "*." + string(packfile.PackFile), Size: p.packed})
	_, err := p.AddText(name, publish.Listed, catalog)
	return err
}

// notePromotions records the ids that the kept versions have brought with them.
func (p *publication) notePromotions() {
	ids, values := packfile.PromotedIDs(p.Remember(packfile.PromotedNote, nil)), []string{}
	if !p.Again {
		ids[p.Version] = p.SourceID()
	} else if p.latest.Name == p.Version { // It may have been written afresh, under other addresses.
		ids[p.Version] = cmp.Or(ids[p.Version], p.latest.Top.Hash.String())
	}
	for _, v := range p.catalog.Versions {
		if id := ids[v.Name]; id != "" && id != v.Top.Hash.String() {
			values = append(values, packfile.Promotion(v.Name, id))
		}
	}
	p.Remember(packfile.PromotedNote, values)
}

// giveUpAllBut retires the files that clients may still be led to, and removes those that
// a killed run left.
func (p *publication) giveUpAllBut(needed []string) {
	p.Retire(p.offered...)
	strays := maps.Clone(p.present)
	for _, file := range p.offered {
		delete(strays, file)
	}
	for file := range strays {
		switch {
		case p.Again && !p.Purge: // What the version before retired must stay until the next.
		case p.Directory() != "":
			p.Drop(file)
		default: // With no lock, it may be another publisher's, who is about to try again.
			p.Retire(file)
		}
	}
	p.Need(needed...)
}
