package patchdir

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
)

// errOtherBase reports a delta that starts from another version.
var errOtherBase = errors.New("the delta is for another base")

// Plan is a version of a repository, as a recipe for each of its files.
type Plan struct {
	packages []repodata.Package
	parts    map[repodata.Type]Part
	labels   repodata.Repomd
	// databases are the SQLite files that the version is known to have.
	databases []repodata.Type
}

// NewPlan starts from an existing repository. It reads primary alone.
func NewPlan(old repodata.Repo) (plan *Plan, err error) {
	plan = &Plan{parts: map[repodata.Type]Part{}, labels: old.Labels()}
	for _, record := range old.Records {
		plan.parts[record.Type] = wholePart(repodata.File{Record: record, Source: old.Source})
	}
	plan.packages, err = old.Packages()
	return plan, err
}

// ContentHash returns the RepoId of the planned version.
func (p *Plan) ContentHash(kind repodata.HashType) (repodata.Checksum, error) {
	return repodata.ContentHash(kind, p.packages)
}

// Part returns the recipe of one file.
func (p *Plan) Part(t repodata.Type) (Part, bool) {
	part, ok := p.parts[t]
	return part, ok
}

// Apply returns the plan for the delta's target. It checks both content hashes.
func (p *Plan) Apply(d *Delta) (*Plan, error) {
	have, err := p.ContentHash(d.From.Hash.Type)
	if err != nil {
		return nil, d.fail(err)
	}
	if have != d.From.Hash {
		return nil, d.fail(fmt.Errorf("%w: it starts from %s, and the repository is %s", errOtherBase, d.From.Hash, have))
	}
	next := &Plan{labels: d.Repo.Labels(), databases: d.databases}
	if next.packages, err = p.packagesAfter(d); err != nil {
		return nil, err
	}
	if d.Dialect == Removed {
		next.parts = d.partsByRemovals(p.parts, next.packages)
	} else if next.parts, err = d.partsByNotes(p.parts, next.packages); err != nil {
		return nil, d.fail(err)
	}
	if _, ok := next.parts[repodata.Primary]; !ok {
		return nil, d.fail(errors.New("its result has no primary file"))
	}
	got, _ := next.ContentHash(d.To.Hash.Type) // both ids have one type
	if got != d.To.Hash {
		return nil, d.fail(fmt.Errorf("its result has content hash %s, not %s", got, d.To.Hash))
	}
	next.labels.ContentHash = &got
	return next, nil
}

func (p *Plan) packagesAfter(d *Delta) ([]repodata.Package, error) {
	file, ok := d.Repo.File(repodata.Primary)
	if !ok {
		return p.packages, nil
	}
	if i := slices.IndexFunc(d.notes, func(n note) bool { return n.Type == repodata.Primary }); i >= 0 && d.notes[i].Original.set() {
		file.Wrapped = d.notes[i].Compressed.set()
		return file.Packages()
	}
	packages, err := file.Packages()
	if err != nil {
		return nil, err
	}
	gone := make(map[repodata.Location]bool, len(d.RemovedPackages))
	for _, location := range d.RemovedPackages {
		gone[location] = true
	}
	packages = slices.Grow(packages, len(p.packages))
	for _, pkg := range p.packages {
		if !gone[pkg.Location] {
			packages = append(packages, pkg)
		}
	}
	if err := repodata.CheckListing(packages); err != nil {
		return nil, d.fail(fmt.Errorf("its result: %w", err))
	}
	repodata.SortPackages(packages)
	return packages, nil
}

// Write makes the planned version the repodata directory of out, in one step.
// It returns the types that it left out: SQLite files, which no delta holds, and
// zchunk files that the delta holds only as XML.
func (p *Plan) Write(out repodata.Output) (omitted []repodata.Type, err error) {
	builder, err := repodata.NewBuilder(out, p.labels)
	if err != nil {
		return nil, err
	}
	defer builder.Discard()
	for _, t := range p.databases {
		if _, kept := p.parts[t]; !kept {
			omitted = append(omitted, t)
		}
	}
	for _, t := range slices.Sorted(maps.Keys(p.parts)) {
		if part := p.parts[t]; part.lostZchunkForm() {
			omitted = append(omitted, t)
		} else if err := part.addTo(builder); err != nil {
			return nil, err
		}
	}
	return omitted, builder.Commit()
}
