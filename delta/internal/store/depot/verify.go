package depot

import (
	"context"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/generation"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// Verifier checks the stored objects of a tree, and takes the wrong ones out of the store.
type Verifier struct {
	// Matches reports whether data is the object.
	Matches func(ref object.Ref, data []byte) bool
	// Refetch, if set, repairs each level before the next is read.
	Refetch func(ctx context.Context, lost []object.Ref) error
}

// Verify is the Check of a [generation.Config].
func (d *Depot) Verify(ctx context.Context, top object.Ref, how Verifier, v *generation.Verification) error {
	// What is in memory says nothing of what is on the disk.
	d.DropFrames()
	seen := map[object.Hash]struct{}{}
	return object.Walk(ctx, d.Partial(), []object.Ref{top}, object.Known{}, func(level []object.Ref) error {
		// Damage to one object takes its whole frame, so presence is noted before any is read.
		var expected, lost []object.Ref
		for _, ref := range level {
			if _, again := seen[ref.Hash]; !again && (v.ExpectAll || d.Has(ref)) {
				seen[ref.Hash], expected = struct{}{}, append(expected, ref)
			}
		}
		for _, ref := range expected {
			intact := false
			if d.View(ref, func(data []byte) { intact = how.Matches(ref, data) }) == nil && !intact {
				d.Store.Discard(packs.Key(ref.Hash))
				d.DropFrames()
			}
			if v.Checked += int64(ref.Size); !intact {
				v.Damaged, lost = v.Damaged+int64(ref.Size), append(lost, ref)
			}
			if err := ctx.Err(); err != nil {
				return err
			}
		}
		if len(lost) > 0 && v.Repair && how.Refetch != nil {
			v.NoteRepair(0, how.Refetch(ctx, lost))
			for _, ref := range lost {
				if d.Has(ref) {
					v.Repaired += int64(ref.Size)
				}
			}
		}
		return ctx.Err()
	})
}
