package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/snapshot"
)

// Perform carries out a request on a syncer alone. Commands call it for a source that is
// not mounted, and a daemon for what its mounts have no part in. Send gets the changes of a diff.
func Perform(ctx context.Context, syncer *delta.Syncer, r control.Request, send func(control.Reply)) (result control.Result, err error) {
	switch r.Op {
	case control.OpDryRun:
		result.Report, err = syncer.DryRun(ctx, r.AllowOlder)
	case control.OpRewind:
		result.Report, err = syncer.Rewind(ctx)
	case control.OpSync:
		result.Report, err = syncer.Sync(ctx)
	case control.OpVersions:
		offered, err := syncer.Offered(ctx)
		for _, v := range offered {
			result.Versions = append(result.Versions, control.Version{Version: v, Offered: true})
		}
		return result, err
	case control.OpVerify:
		verification, err := syncer.VerifyMirror(ctx, r.Repair)
		return control.Result{OfMirror: &verification}, err
	case control.OpExport:
		lease, err := syncer.Fetch(ctx, r.Version, delta.FetchOptions{})
		if err != nil {
			return result, err
		}
		return export(ctx, lease, r.Export)
	case control.OpDiff, control.OpDiffFiles:
		return result, diffOffered(ctx, syncer, r, send)
	}
	if errors.Is(err, delta.ErrBehind) {
		err = fmt.Errorf("%w; if it really went back, follow it with deltafs sync --allow-older", err)
	}
	return result, err
}

// export closes lease.
func export(ctx context.Context, lease *delta.Lease, opts delta.ExportOptions) (control.Result, error) {
	defer lease.Close()
	return control.Result{Versions: []control.Version{{Version: lease.Version()}}}, lease.Export(ctx, opts)
}

// diffOffered fetches only what the comparison needs, if the format is one of trees.
func diffOffered(ctx context.Context, syncer *delta.Syncer, r control.Request, send func(control.Reply)) error {
	offered, err := syncer.Offered(ctx)
	if err != nil {
		return err
	}
	newest := offered[len(offered)-1]
	// Two images are compared byte by byte, and the second is cheapest as a delta of the first.
	how := delta.FetchOptions{Lazy: newest.Format != delta.SquashDelta && newest.Format != delta.Checksums}
	open := func(version string) (*delta.Lease, error) { return syncer.Fetch(ctx, version, how) }
	return withBoth(r.OldVersion, cmp.Or(r.Version, newest.Version), offered, "offered", open, func(old, next snapshot.Snapshot) error {
		return delta.Compare(old, next, r.DiffOptions, func(difference delta.Difference) error {
			send(control.Reply{Change: &difference})
			return ctx.Err()
		})
	})
}

var errNothingBefore = errors.New("name the two to compare")

// withBoth passes the trees of two versions to use. An empty old is the one before next
// among the known, which are "kept" or "offered".
func withBoth(old, next string, known []delta.Version, as string, open func(string) (*delta.Lease, error), use func(old, next snapshot.Snapshot) error) error {
	if i := slices.IndexFunc(known, func(v delta.Version) bool { return v.Version == next || v.ID == next }); old == "" && i > 0 {
		old = known[i-1].Version
	} else if old == "" {
		return fmt.Errorf("no version before %s is %s; %w", next, as, errNothingBefore)
	}
	var sides []snapshot.Snapshot
	for _, version := range []string{old, next} {
		lease, err := open(version)
		if err != nil {
			return err
		}
		defer lease.Close()
		sides = append(sides, lease.Snapshot())
	}
	return use(sides[0], sides[1])
}
