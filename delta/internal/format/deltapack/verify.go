package deltapack

import (
	"context"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/generation"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

func (img *image) check(ctx context.Context, v *generation.Verification) error {
	// What is in memory says nothing of what is on the disk.
	img.depot.DropFrames()
	seen := map[object.Hash]struct{}{}
	return object.Walk(ctx, img.depot.Partial(), []object.Ref{img.manifest.Top}, object.Known{}, func(level []object.Ref) error {
		// Damage to one object takes its whole frame, so presence is noted before any is read.
		var expected, lost []object.Ref
		for _, ref := range level {
			if _, again := seen[ref.Hash]; !again && (v.ExpectAll || img.depot.Has(ref)) {
				seen[ref.Hash], expected = struct{}{}, append(expected, ref)
			}
		}
		for _, ref := range expected {
			if v.Checked += int64(ref.Size); !img.intact(ref) {
				v.Damaged += int64(ref.Size)
				lost = append(lost, ref)
			}
			if err := ctx.Err(); err != nil {
				return err
			}
		}
		if len(lost) > 0 && v.Repair {
			v.NoteRepair(0, img.demand.fetchAll(ctx, lost))
			for _, ref := range lost {
				if img.depot.Has(ref) {
					v.Repaired += int64(ref.Size)
				}
			}
		}
		return ctx.Err()
	})
}

func (img *image) intact(ref object.Ref) (intact bool) {
	err := img.depot.View(ref, func(data []byte) { intact = object.Sum(data) == ref.Hash })
	if err == nil && !intact {
		img.depot.Store.Discard(packs.Key(ref.Hash))
		img.depot.DropFrames()
	}
	return intact
}
