// Package publisher adds a version to a deltapack mirror. It needs no older tree and no
// copy of the mirror: what is already there, it learns from the mirror's own directories.
package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch"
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
	// present has the sizes of the repository's files as they were at the start.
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
	// readCatalog and stock do their work once.
	readCatalog func() error
	stock       func() (stocks, error)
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
	p := &publication{Job: job, ctx: ctx, archive: newArchive(ctx, job.Mirror, job.Name), uploads: newUploads(ctx, job.Mirror)}
	p.readCatalog, p.stock = sync.OnceValue(p.loadCatalog), sync.OnceValues(p.takeStock)
	job.Defer(p.archive.spool.close)
	if p.profiles, err = readProfiles(profileFiles); err != nil {
		return plan, err
	}
	plan.Lacks = p.lacks
	plan.Open = func() (snapshot.Snapshot, error) {
		err := p.readCatalog()
		return tree.Open(p.archive, p.latest.Root), err
	}
	plan.Current = func(ctx context.Context) (publish.Listing, error) {
		if err := p.readCatalog(); err != nil {
			return nil, err
		}
		return publish.ListTree(ctx, tree.Open(p.archive, p.latest.Root))
	}
	plan.Write = func(context.Context) (publish.Edition, error) {
		err := p.write()
		if err = cmp.Or(err, p.uploads.wait()); format.IsDiskFull(err) {
			p.uploads.undo(p.present)
		}
		return publish.Edition{}, err
	}
	return plan, p.checkListed()
}

// checkListed looks for a catalog that was once current, in a repository that the index lacks.
func (p *publication) checkListed() error {
	if _, listed := packfile.Catalogs(p.Index.Sums)[p.Name]; listed {
		return nil
	}
	files, err := p.Mirror.List(p.ctx, p.Name+packfile.DirSuffix)
	if slices.ContainsFunc(files, func(file publish.Entry) bool {
		_, _, kind, own := packfile.ParseName(file.Name)
		return own && kind == packfile.CatalogFile && !p.Owns(file.Name)
	}) {
		p.IndexIsLost(sumfile.Name)
	}
	return err
}

// write adds the version, and retires the files that no kept version needs.
func (p *publication) write() error {
	held, err := p.stock()
	if err != nil {
		return err
	}
	var head packfile.Version
	if len(p.catalog.Versions) > 0 {
		head = p.catalog.Head()
	}
	origin, _ := p.Origin(p.Tree().Root())
	if promoted, ok := origin.(profiled); ok && !p.Amends() {
		if err := p.profiles.inherit(promoted); err != nil {
			return err
		}
	}
	if !p.latest.Top.IsZero() {
		if err := p.profiles.inherit(tree.Open(p.archive, p.latest.Root)); isDamage(err) {
			p.Log.Warn(fmt.Sprintf("any start-up profiles of version %s are lost: %v", p.latest.Name, err))
		} else if err != nil {
			return err
		}
	}
	p.archive.windows.Clear() // Scanning the tree needs the memory more.
	whole := p.Again && head.Name == p.Version
	if p.Again && !whole {
		if err := p.compareWithLost(); err != nil {
			return err
		}
	}
	version, err := p.addTree(held, whole)
	switch {
	case err != nil:
		return err
	case whole && version.Top != head.Top:
		return publish.ErrOtherContent
	case whole && p.Purge:
		return p.purge(head)
	case whole:
		return p.restorePatch()
	case p.Purge:
		return p.purge(version)
	}
	if !head.Top.IsZero() && head.Top != version.Top {
		if err := p.addPatch(head.Top, &version); err != nil {
			return err
		}
	}
	all := append(p.catalog.Versions, version)
	dropped := max(len(all)-min(p.Kept, packfile.MaxVersions), 0)
	if p.catalog.Versions = all[dropped:]; p.repackIsDue(dropped) {
		if err := p.repack(); err != nil {
			return err
		}
	}
	return p.finish()
}

// purge leaves no object that the version does not need.
func (p *publication) purge(version packfile.Version) error {
	version.Patch, version.From = packfile.File{}, packfile.Origin{}
	p.catalog.Versions = []packfile.Version{version}
	if err := p.repack(); err != nil {
		return err
	}
	return p.finish()
}

// store gives the tree's objects to a sink, and returns its root and its digest.
func (p *publication) store(to object.Sink, held stock) (root tree.Entry, totals snapshot.Totals, digest string, err error) {
	digester := newDigester(to)
	memo, builder := loadMemo(p.Job, held, digester), &tree.Builder{Sink: digester}
	files := &copier{memo: memo, p: p, builder: builder}
	root, totals, err = builder.Directory(p.ctx, tree.RootName, p.Tree(), files)
	if err = cmp.Or(files.failure, err); err == nil {
		if err = p.VerifyTree(); err == nil {
			memo.save()
		}
	}
	return root, totals, digester.of(root), err
}

// compareWithLost refuses to write the current version afresh from another tree.
func (p *publication) compareWithLost() error {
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
func (p *publication) addTree(held stocks, frozen bool) (packfile.Version, error) {
	version := packfile.Version{Name: p.Version, Description: p.Description, Published: time.Now().Unix()}
	out := p.newPacker(frozen)
	defer out.close()
	root, totals, digest, err := p.store(sink{out, held.tree}, held.tree)
	if err == nil && len(p.profiles) > 0 {
		err = out.flush() // Profiles are copied from the packs.
	}
	if err != nil {
		return version, err
	}
	p.RememberText(digestNote, digest)
	builder := &tree.Builder{Sink: sink{out, held.rest}}
	drafts, err := p.drafts(root, builder.Sink)
	if err != nil {
		return version, err
	}
	if frozen { // The top must come out the same, and need not say that there are no xattrs.
		current := tree.Open(p.archive, p.latest.Root)
		if err := current.CheckRoot(); err != nil {
			return version, err
		}
		totals.Xattrs = current.Totals().Xattrs
	}
	if version.Top, err = builder.Top(root, drafts, totals.Xattrs); err != nil {
		return version, err
	}
	err = out.flush()
	version.Totals, version.Added = totals, p.packed
	return version, err
}

// addPatch gives a version its patch, if one is worth having.
func (p *publication) addPatch(from object.Ref, version *packfile.Version) error {
	// A patch that saves under a tenth would mostly double what the mirror holds.
	const worthwhile = 0.9
	file, err := patch.Make(p.ctx, p.archive, from, version.Top, func(done, total int64) { p.Progress("making the patch", done, total) })
	switch {
	case errors.Is(err, patch.ErrTooLarge):
		return nil
	case isDamage(err):
		p.Log.Warn(fmt.Sprintf("version %s gets no patch: %v", version.Name, err))
		return nil
	case err != nil || version.Added > 0 && float64(len(file)) > worthwhile*float64(version.Added):
		return err
	}
	version.Patch, version.From = packfile.FileOf(file), packfile.OriginOf(from)
	name := version.Patch.ID.Name(p.Name, packfile.PatchFile)
	p.Report(publish.Entry{Name: name, Size: version.Patch.Size})
	return p.uploads.start(name, file)
}

// restorePatch makes the current version's patch again if that is gone.
func (p *publication) restorePatch() error {
	if versions := p.catalog.Versions; len(versions) > 1 && p.catalog.Head().Patch.Size == 0 {
		if from, head := versions[len(versions)-2].Top, &versions[len(versions)-1]; from != head.Top {
			if err := p.addPatch(from, head); err != nil {
				return err
			}
		}
	}
	return p.finish()
}

// files returns the names of all that a catalog leads to.
func (p *publication) files() []string {
	names := []string{p.catalog.Layout.ID.Name(p.Name, packfile.LayoutFile)}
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
	layout := p.archive.layout.Encode()
	p.catalog.Layout = packfile.FileOf(layout)
	if err := p.uploads.start(p.catalog.Layout.ID.Name(p.Name, packfile.LayoutFile), layout); err != nil {
		return err
	}
	catalog := p.catalog.Encode()
	name := packfile.IDOf(catalog).Name(p.Name, packfile.CatalogFile)
	p.giveUpAllBut(append(p.files(), name))
	p.Report(publish.Entry{Name: path.Dir(name) + "/*." + string(packfile.PackFile), Size: p.packed})
	_, err := p.AddText(name, publish.Listed, catalog)
	return err
}

// notePromotions records the ids that the kept versions have brought with them.
func (p *publication) notePromotions() {
	ids, values := packfile.PromotedIDs(p.Remember(packfile.PromotedNote, nil)), []string{}
	if !p.Again {
		ids[p.Version] = p.SourceID()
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
