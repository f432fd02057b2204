package depot

import (
	"context"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/generation"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// Verify is the Check of a [generation.Config]. It takes the objects that do not match out of
// the store. refetch, if set, repairs each level before the next is read.
func (d *Depot) Verify(ctx context.Context, top object.Ref, v *generation.Verification,
	matches func(object.Ref, []byte) bool, refetch func(context.Context, []object.Ref) error,
) error {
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
			if d.View(ref, func(data []byte) { intact = matches(ref, data) }) == nil && !intact {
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
		if len(lost) > 0 && v.Repair && refetch != nil {
			v.NoteRepair(0, refetch(ctx, lost))
			for _, ref := range lost {
				if d.Has(ref) {
					v.Repaired += int64(ref.Size)
				}
			}
		}
		return ctx.Err()
	})
}
