package deltapack

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/object"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/tree"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

const (
	// maxLazyPatches bounds what a lazy client that has all of a version fetches to stay complete.
	maxLazyPatches = 4 << 20
	// leafBatch bounds the leaves that wait in memory to be fetched together.
	leafBatch = 1 << 18
)

// update is the building of one generation.
type update struct {
	*fetcher
	job      *format.Job
	manifest manifest
	// bases are the generations here, and whole the tops of those that lack nothing.
	bases []*image
	whole []object.Ref
}

// Routes implements [format.Index].
func (x *index) Routes(_ context.Context, job *format.Job) ([]format.Route, error) {
	goal := slices.IndexFunc(x.catalog.Versions, func(v packfile.Version) bool { return v.Name == job.Release.Version })
	if goal < 0 {
		return nil, fmt.Errorf("%s does not offer version %s", job.Client, job.Release.Version)
	}
	d, err := openDepot(job.Env)
	if err != nil {
		return nil, err
	}
	u := &update{job: job, manifest: manifest{Root: x.catalog.Versions[goal].Root, repository: x.repository, layout: x.catalog.Layout}}
	u.fetcher = newFetcher(d, job.Client, u.manifest)
	for _, base := range job.Bases {
		if img, ok := base.Image.(*image); ok {
			if u.bases = append(u.bases, img); img.Complete() {
				u.whole = append(u.whole, img.manifest.Top)
			}
		}
	}
	objects := format.Route{Name: "objects", Build: func(ctx context.Context) (int64, error) { return u.build(ctx, nil) }}
	if len(u.bases) == 0 {
		objects.Name = "download"
	}
	chain := u.chainTo(x.catalog.Versions[:goal+1])
	if len(chain) == 0 {
		return []format.Route{objects}, nil
	}
	patches := format.Route{Name: "delta", Build: func(ctx context.Context) (int64, error) { return u.build(ctx, chain) }}
	for _, step := range chain {
		patches.Cost += step.Patch.Size
		objects.Cost = min(objects.Cost+step.Added, max(u.manifest.Totals.Bytes, step.Added))
	}
	if job.Lazy && patches.Cost > maxLazyPatches {
		return []format.Route{objects}, nil
	}
	return []format.Route{patches, objects}, nil
}

// step is a version that its patch makes from the one before.
type step struct {
	packfile.Version
	from object.Ref
}

// chainTo returns the patches that lead to the last of the versions from one that is
// here whole, or nil.
func (u *update) chainTo(versions []packfile.Version) (chain []step) {
	for i, v := range slices.Backward(versions) {
		if i > 0 && v.Top == versions[i-1].Top {
			continue
		}
		if v.Patch.Size == 0 || slices.Contains(u.whole, v.Top) {
			break
		}
		isOrigin := func(top object.Ref) bool { return packfile.OriginOf(top) == v.From }
		if base := slices.IndexFunc(u.whole, isOrigin); base >= 0 {
			return append([]step{{v, u.whole[base]}}, chain...)
		}
		if i == 0 || !isOrigin(versions[i-1].Top) {
			break
		}
		chain = append([]step{{v, versions[i-1].Top}}, chain...)
	}
	return nil
}

func (u *update) build(ctx context.Context, chain []step) (reused int64, err error) {
	before := u.client.Fetched()
	if err := u.depot.noteTop(u.manifest.Top, len(u.job.Bases) == 0); err != nil {
		return 0, err
	}
	for _, step := range chain {
		if err := u.applyPatch(ctx, step); err != nil {
			return 0, err
		}
	}
	patched := u.client.Fetched() - before
	if u.job.Lazy {
		err = u.fetchOutline(ctx)
	} else {
		err = u.fetchAndCheck(ctx)
	}
	if errors.Is(err, object.ErrInvalid) {
		return 0, fmt.Errorf("version %s of %s: %w", u.job.Release.Version, u.client, err)
	} else if err != nil {
		return 0, err
	}
	if u.manifest.complete && len(u.bases) > 0 {
		reused = max(u.manifest.Totals.Bytes-u.arrived.Load()-patched, 0)
	}
	return reused, u.depot.commit(u.job.Dir, u.manifest)
}

func (u *update) known() object.Known { return object.Known{Source: partial{u.depot}, Roots: u.whole} }

// source is the depot, mended from the packs where it lacks an object.
func (f *fetcher) source(ctx context.Context) object.Source {
	return object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		err := f.depot.View(ref, use)
		for try := 0; errors.Is(err, treeimage.ErrMissing) && try < fetchTries; try++ {
			if err = f.fetchAll(ctx, []object.Ref{ref}); err == nil {
				err = f.depot.View(ref, use)
			}
		}
		return err
	})
}

func (u *update) applyPatch(ctx context.Context, s step) error {
	if err := u.depot.noteTop(s.Top, false); err != nil {
		return err
	}
	data, err := u.readFile(ctx, s.Patch, packfile.PatchFile)
	if err != nil {
		return err
	}
	in := &intake{depot: u.depot}
	if err := patch.Apply(ctx, data, u.source(ctx), s.from, s.Top, in.add); err != nil {
		return fmt.Errorf("%s: %w", u.client.URL(s.Patch.ID.Name(u.repository, packfile.PatchFile)), err)
	}
	return in.flush()
}

// fill fetches all that is missing at and below the roots, and returns the nodes that it went through.
func (f *fetcher) fill(ctx context.Context, roots []object.Ref, known object.Known) (nodes map[object.Hash]struct{}, err error) {
	nodes = map[object.Hash]struct{}{}
	// Leaves wait for those of later levels, which lie between them in the packs.
	var leaves []object.Ref
	err = object.Walk(ctx, f.source(ctx), roots, known, func(level []object.Ref) error {
		var wanted []object.Ref
		for _, ref := range level {
			if ref.IsNode() {
				nodes[ref.Hash], wanted = struct{}{}, append(wanted, ref)
			} else if leaves = append(leaves, ref); len(leaves) == leafBatch {
				if err := f.fetchAll(ctx, leaves); err != nil {
					return err
				}
				leaves = leaves[:0]
			}
		}
		return f.fetchAll(ctx, wanted)
	})
	if err != nil {
		return nil, err
	}
	return nodes, f.fetchAll(ctx, leaves)
}

func (u *update) fetchAndCheck(ctx context.Context) error {
	changed, err := u.fill(ctx, []object.Ref{u.manifest.Top}, u.known())
	if err != nil {
		return err
	}
	u.manifest.complete = true
	return tree.Open(u.source(ctx), u.manifest.Root).Check(ctx, changed)
}

// fetchOutline fetches what a lazy generation starts with: its top, and the directories
// that replace those of the current one that are here.
func (u *update) fetchOutline(ctx context.Context) error {
	top := u.manifest.Top
	if len(u.bases) > 0 {
		err := tree.Follow(ctx, u.depot, top, u.bases[0].manifest.Top, func(refs []object.Ref) error { return u.fetchAll(ctx, refs) })
		if err != nil {
			return err
		}
	}
	if len(u.whole) > 0 && u.depot.holds(ctx, top, u.known()) {
		return u.fetchAndCheck(ctx)
	}
	return tree.Open(u.source(ctx), u.manifest.Root).Check(ctx, nil)
}
