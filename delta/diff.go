package delta

import (
	"context"
	"fmt"

	"github.com/deltafs/deltafs/snapshot"
)

// Diff calls visit for each path that differs between two versions that the mirror offers.
// An empty next is the newest, and an empty old the one before next. Of a tree format it
// fetches only what the comparison needs.
func (s *Syncer) Diff(ctx context.Context, old, next string, visit func(snapshot.Change)) error {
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
	return snapshot.Diff(sides[0], sides[1], func(change snapshot.Change) error {
		visit(change)
		return ctx.Err()
	})
}
