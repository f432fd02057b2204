package git

import (
	"context"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// Verify implements [format.Image].
func (img *image) Verify(ctx context.Context, repair bool) (result format.Verification, err error) {
	img.repairing.Lock()
	defer img.repairing.Unlock()
	if err := img.objects.Store.Heal(); err != nil {
		return result, err
	}
	// What is in memory says nothing of what is on the disk.
	img.objects.DropFrames()
	if _, err := readManifest(img.dir); err != nil {
		result.Damaged += int64(len(manifestMagic))
	}
	seen, m := map[object.Hash]bool{}, img.manifest.Load()
	hasher := m.tip.id.Algorithm.NewHasher()
	err = img.objects.walk(ctx, []root{m.root()}, nil, func(ref object.Ref) {
		if seen[ref.Hash] || ctx.Err() != nil {
			return
		}
		seen[ref.Hash] = true
		size, intact := img.objects.check(ref, hasher)
		if result.Checked += size; !intact {
			result.Damaged += size
		}
	})
	if err != nil || result.Damaged == 0 || !repair {
		return result, err
	}
	if img.repair(ctx); img.repairErr == nil {
		result.Repaired = result.Damaged
	}
	return result, img.repairErr
}

// check hashes an object again, and takes it out of the store if it is wrong.
func (s objects) check(ref object.Ref, hasher *gitobject.Hasher) (size int64, intact bool) {
	size = max(int64(ref.Size), 1)
	err := s.ViewKey(ref.Address.Kind(), ref.Hash, func(data []byte) {
		size = int64(len(data))
		for _, kind := range []gitobject.Type{gitobject.BlobType, gitobject.TreeType} {
			hasher.Start(kind, size)
			_, _ = hasher.Write(data) // A hash never fails.
			if id, _ := hasher.ID(); keyOf(id, kind) == ref.Hash {
				intact = true
				return
			}
		}
		// A pointer has only the store's own checksum. It is the one object of unknown size that decodes as one.
		_, err := decodePointer(data)
		intact = object.Sum(data) == ref.Hash || ref.Size == 0 && err == nil
	})
	if err == nil && !intact {
		s.Store.Discard(packs.Key(ref.Hash))
		s.DropFrames()
	}
	return size, intact
}
