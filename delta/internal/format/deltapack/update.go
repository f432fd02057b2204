package deltapack

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

// maxLazyPatches bounds what a lazy client that has all of a version fetches to stay complete.
const maxLazyPatches = 4 << 20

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
	d, err := depot.Open(job.Env)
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
	if job.Lazy && patches.Cost > min(maxLazyPatches, job.Quota.MaxGuess()) {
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
	if err := u.depot.Store.NoteRoot(rootKind, rootOf(u.manifest.Top)); err != nil {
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
	if err := u.depot.Store.Flush(); err != nil {
		return 0, err
	}
	return reused, u.manifest.write(u.job.Dir)
}

func (u *update) known() object.Known { return object.Known{Source: u.depot.Partial(), Roots: u.whole} }

func (u *update) applyPatch(ctx context.Context, s step) error {
	if err := u.depot.Store.NoteRoot(rootKind, rootOf(s.Top)); err != nil {
		return err
	}
	data, err := u.readFile(ctx, s.Patch, packfile.PatchFile)
	if err != nil {
		return err
	}
	in := u.depot.NewIntake()
	if err := patch.Apply(ctx, data, u.source(ctx), s.from, s.Top, in.Add); err != nil {
		return fmt.Errorf("%s: %w", u.client.URL(s.Patch.ID.Name(u.repository, packfile.PatchFile)), err)
	}
	return in.Flush()
}

func (u *update) fetchAndCheck(ctx context.Context) error {
	changed, err := u.fill(ctx, []object.Ref{u.manifest.Top}, u.known(), u.reserve)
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
	if err := tree.Open(u.source(ctx), u.manifest.Root).CheckRoot(); err != nil {
		return err
	}
	if len(u.whole) > 0 && u.depot.Holds(ctx, top, u.known()) {
		return u.fetchAndCheck(ctx)
	}
	return nil
}
