package delta

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/deltafs/deltafs/snapshot"
)

// Difference is a path that differs between two versions.
type Difference struct {
	snapshot.Change
	// Patch is the result of [UnifiedDiff], if that was asked for.
	Patch string `json:"patch,omitempty"`
}

// DiffOptions adjusts a comparison.
type DiffOptions struct {
	// Paths are clean and relative to the root. If there are any, nothing else is compared.
	Paths []string
	Patch bool
}

// ErrNoPath matches the error for one of [DiffOptions.Paths] that neither version has.
var ErrNoPath = errors.New("in neither version")

// Compare calls visit for each path that differs between two trees.
func Compare(old, next snapshot.Snapshot, opts DiffOptions, visit func(Difference) error) error {
	for _, path := range opts.Paths {
		_, errOld := snapshot.Resolve(old, path)
		if _, err := snapshot.Resolve(next, path); errors.Is(err, fs.ErrNotExist) && errors.Is(errOld, fs.ErrNotExist) {
			return fmt.Errorf("%q is %w", path, ErrNoPath)
		}
	}
	return snapshot.Diff(old, next, func(change snapshot.Change) (err error) {
		difference := Difference{Change: change}
		if opts.Patch {
			if difference.Patch, err = UnifiedDiff(old, next, change.Path); err != nil {
				return err
			}
		}
		return visit(difference)
	}, opts.Paths...)
}

// Diff calls visit for each path that differs between two versions that the mirror offers.
// An empty next is the newest, and an empty old the one before next. Of a tree format it
// fetches only what the comparison needs.
func (s *Syncer) Diff(ctx context.Context, old, next string, opts DiffOptions, visit func(Difference)) error {
	offered, err := s.Offered(ctx)
	if err != nil {
		return err
	}
	newest := offered[len(offered)-1]
	if next == "" {
		next = newest.Version
	}
	if old == "" {
		var found bool
		if old, found = versionBefore(offered, next); !found {
			return fmt.Errorf("%s offers no version before %s", s.origin.Label, next)
		}
	}
	var sides []snapshot.Snapshot
	for _, version := range []string{old, next} {
		// Two images are compared byte by byte, and the second is cheapest as a delta of the first.
		lease, err := s.Fetch(ctx, version, FetchOptions{Lazy: newest.Format != SquashDelta && newest.Format != Checksums})
		if err != nil {
			return err
		}
		defer lease.Close()
		sides = append(sides, lease.Snapshot())
	}
	return Compare(sides[0], sides[1], opts, func(difference Difference) error {
		visit(difference)
		return ctx.Err()
	})
}
