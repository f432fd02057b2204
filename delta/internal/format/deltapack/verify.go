package deltapack

import (
	"context"
	"errors"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// Verify implements [format.Image]. What a lazy image has yet to fetch is no damage.
func (img *image) Verify(ctx context.Context, repair bool) (format.Verification, error) {
	v := verifier{image: img, repair: repair, seen: map[object.Hash]struct{}{}}
	if err := img.depot.store.Heal(); err != nil {
		return v.result, err
	}
	saved, err := readManifest(img.dir)
	if v.wasComplete = saved.complete && !img.env.Quota.Evicts(); err != nil {
		size := int64(len(manifestMagic))
		if v.result.Damaged += size; repair && img.save(img.Complete()) == nil {
			v.result.Repaired += size
		}
	}
	// What is in memory says nothing of what is on the disk.
	img.depot.dropFrames()
	err = object.Walk(ctx, partial{img.depot}, []object.Ref{img.manifest.Top}, object.Known{}, func(level []object.Ref) error {
		return v.check(ctx, level)
	})
	if err == nil && v.result.Repaired > 0 {
		_, err = img.count()
		err = errors.Join(err, img.depot.store.Flush())
	}
	return v.result, errors.Join(err, v.repairErr)
}

type verifier struct {
	*image
	repair, wasComplete bool
	seen                map[object.Hash]struct{}
	result              format.Verification
	repairErr           error
}

func (v *verifier) check(ctx context.Context, level []object.Ref) error {
	// Damage to one object takes its whole frame, so presence is noted before any is read.
	var expected, lost []object.Ref
	for _, ref := range level {
		if _, again := v.seen[ref.Hash]; !again && (v.wasComplete || v.depot.has(ref)) {
			v.seen[ref.Hash], expected = struct{}{}, append(expected, ref)
		}
	}
	for _, ref := range expected {
		if v.result.Checked += int64(ref.Size); !v.intact(ref) {
			v.result.Damaged += int64(ref.Size)
			lost = append(lost, ref)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	if len(lost) == 0 {
		return nil
	}
	if v.complete.Store(false); !v.repair {
		return nil
	}
	if err := v.demand.fetchAll(ctx, lost); v.repairErr == nil {
		v.repairErr = err
	}
	for _, ref := range lost {
		if v.depot.has(ref) {
			v.result.Repaired += int64(ref.Size)
		}
	}
	return ctx.Err()
}

func (v *verifier) intact(ref object.Ref) (intact bool) {
	err := v.depot.View(ref, func(data []byte) { intact = object.Sum(data) == ref.Hash })
	if err == nil && !intact {
		bundle, _, _ := v.depot.store.FindMember(treeimage.Key(ref.Hash))
		v.depot.store.Condemn(bundle)
		v.depot.dropFrames()
	}
	return intact
}
