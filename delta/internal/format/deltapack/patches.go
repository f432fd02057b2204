package deltapack

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

const (
	// maxLazyPatches bounds what a lazy client fetches of patches, to keep the files that it has.
	maxLazyPatches = 4 << 20
	// A client without a whole version to start from looks at the last maxPartial patches.
	maxPartial = 64
)

func (u *update) maxPatches() int64 {
	if u.job.Lazy {
		return min(maxLazyPatches, u.job.Quota.MaxGuess())
	}
	return math.MaxInt64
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

// sinceCurrent returns the versions up to the goal that come after the current one. If that is
// not on offer, they all do.
func (u *update) sinceCurrent(versions []packfile.Version, goal int) []packfile.Version {
	current := slices.IndexFunc(versions, func(v packfile.Version) bool { return v.Top == u.bases[0].manifest.Top })
	return versions[min(current, goal)+1 : goal+1]
}

func (u *update) patchName(v packfile.Version) string {
	return v.Patch.ID.Name(u.repository, packfile.PatchFile)
}

func (u *update) patchClient(v packfile.Version, old object.Source) patch.Client {
	return patch.Client{
		Old: old, Has: u.depot.Has, NewSink: func() patch.Sink { return u.depot.NewIntake() }, Bytes: v.Totals.Bytes,
		Skipped: func(cause error) {
			u.job.Log.Debug(fmt.Sprintf("a part of version %s comes from the packs: %v", v.Name, cause))
		},
		Progress: func(done, total int64) { u.client.ReportProgress("applying the patch", done, total) },
	}
}

func (u *update) applyPatch(ctx context.Context, s step) error {
	if err := u.depot.NoteTop(rootKind, s.Top); err != nil {
		return err
	}
	data, err := u.readFile(ctx, s.Patch, packfile.PatchFile)
	if err != nil {
		return err
	}
	if err := patch.Apply(ctx, data, u.patchClient(s.Version, u.source(ctx)), s.from, s.Top); err != nil {
		return fmt.Errorf("%s: %w", u.client.URL(u.patchName(s.Version)), err)
	}
	return nil
}

// takeFromPatches makes the new leaves of files whose old ones are here, where that costs
// less than fetching them. Whatever fails is fetched from the packs, and reported there.
func (u *update) takeFromPatches(ctx context.Context, versions []packfile.Version) error {
	// Reading an index costs a request. It must be small beside what it may save.
	const leastGain, indexShare = 64 << 10, 16
	if len(versions) == 0 {
		return nil
	}
	have, _ := u.bases[0].Progress()
	partial := patch.Partial{Fetch: u.maxPatches(), Make: u.job.Quota.MaxGuess()}
	for _, v := range versions[max(len(versions)-maxPartial, 0):] {
		if gain := min(have, v.Added); gain >= leastGain && v.Patch.Size > 0 && !u.client.IgnoresRange() {
			read := func(p []byte, off int64) error { return u.client.ReadAt(ctx, u.patchName(v), p, off, nil) }
			c := u.patchClient(v, u.depot)
			if err := partial.Add(c, read, v.Patch.Size, gain/indexShare); err != nil {
				c.Skipped(err)
			}
		}
	}
	var tops []object.Ref
	for _, base := range u.bases {
		tops = append(tops, base.manifest.Top)
	}
	if err := partial.Apply(ctx, u.depot.Partial(), tops); err != nil {
		u.job.Log.Debug(fmt.Sprintf("the patches are of no use: %v", err))
	}
	if partial.Fetch < u.maxPatches() {
		u.depot.Store.ExpectGarbage() // No version may need what was made on the way.
	}
	return ctx.Err()
}
