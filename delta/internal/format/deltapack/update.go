package deltapack

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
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
	chain := u.chainTo(x.catalog.Versions[:goal+1])
	if head, back := x.catalog.Head(), x.backward(); len(chain) == 0 && back.Patch.Size > 0 && goal == len(x.catalog.Versions)-2 && slices.Contains(u.whole, head.Top) {
		chain = []step{{packfile.Version{Name: job.Release.Version, Root: u.manifest.Root, Added: head.Added, Patch: back.Patch}, head.Top}}
	}
	objects := format.Route{Name: "objects", Build: func(ctx context.Context) (int64, error) { return u.build(ctx, nil, nil) }}
	patches := format.Route{Name: "delta", Build: func(ctx context.Context) (int64, error) { return u.build(ctx, chain, nil) }}
	for _, step := range chain {
		patches.Cost += step.Patch.Size
		objects.Cost = min(objects.Cost+step.Added, max(u.manifest.Totals.Bytes, step.Added))
	}
	patches.Estimate = format.Estimated(patches.Cost)
	objects.Estimate = func(ctx context.Context) (int64, error) { return u.packedSize(ctx, x.catalog.Versions[:goal+1]) }
	switch {
	case len(u.bases) == 0:
		objects.Name = "download"
	case len(chain) > 0 && patches.Cost <= u.maxPatches():
		return []format.Route{patches, objects}, nil
	default:
		versions := u.sinceCurrent(x.catalog.Versions, goal)
		objects.Build = func(ctx context.Context) (int64, error) { return u.build(ctx, nil, versions) }
	}
	return []format.Route{objects}, nil
}

// packedSize estimates what the last of the versions takes from the packs: all that came
// after a version that is here whole, or else its share of them all.
func (u *update) packedSize(ctx context.Context, versions []packfile.Version) (size int64, err error) {
	err = u.withLayout(ctx, func(layout *packfile.Layout) error {
		var leaves, plain, nodes int64
		for _, pack := range layout[object.Leaf].Packs {
			leaves, plain = leaves+pack.Size, plain+pack.Plain
		}
		for _, pack := range layout[object.Node].Packs {
			nodes += pack.Size
		}
		size = int64(float64(leaves+nodes) * min(float64(u.manifest.Totals.Bytes+1)/float64(plain+1), 1))
		return nil
	})
	var added int64
	for _, v := range slices.Backward(versions) {
		if slices.Contains(u.whole, v.Top) {
			return min(size, added), err
		}
		added += v.Added
	}
	return size, err
}

// build applies a chain of patches, or what it can of those of some versions, and fetches the rest.
func (u *update) build(ctx context.Context, chain []step, versions []packfile.Version) (reused int64, err error) {
	before := u.client.Fetched()
	if err := u.depot.NoteTop(rootKind, u.manifest.Top); err != nil {
		return 0, err
	}
	for _, step := range chain {
		if err := u.applyPatch(ctx, step); err != nil {
			return 0, err
		}
	}
	if err := u.takeFromPatches(ctx, versions); err != nil {
		return 0, err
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
