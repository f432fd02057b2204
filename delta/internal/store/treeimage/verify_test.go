package treeimage

import (
	"bytes"
	"errors"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/internal/testenv"
)

// Bytes that went wrong in memory, before they were written, have good checksums.
func TestVerifyComparesHashesAndNotOnlyChecksums(t *testing.T) {
	r, files := newRig(t), tree{"a": noise(1, 50_000)}
	img := r.build(r.publish(files), false)
	content, listing := ContentOf(SHA1, files["a"]), img.manifest.root.listing
	for k, size := range map[packs.Key]int64{content.key(): content.Size, listing.copies()[1]: listing.size} {
		r.store().packs.Discard(k)
		testenv.Check(t, r.store().putCopy(k, noise(2, int(size))))
	}
	wrong := content.Size + listing.size
	if result, err := img.Verify(t.Context(), true); result.Damaged != wrong || result.Repaired != wrong || err != nil {
		t.Errorf("%+v, %v", result, err)
	}
	r.expect(img, files)
}

func TestContentWithoutAHashMustHaveItsSize(t *testing.T) {
	store, c := newRig(t).store(), Content{Hash: Unhashed([]byte("a")), Size: 100}
	for _, size := range []int{99, 101} {
		if err := store.Put(c, bytes.NewReader(noise(1, size))); !errors.Is(err, format.ErrMismatch) || store.Has(c) {
			t.Errorf("%d bytes gave %v", size, err)
		}
	}
}

func TestVerifyRepairsAFileThatIsHereInPart(t *testing.T) {
	r, data := newRig(t), noise(1, 4*blockwiseSize)
	r.blocks = true
	img := r.build(r.publish(tree{"a": data}), true)
	_, err := img.ReadAt(r.node(img, "a"), make([]byte, 1), 0)
	testenv.Check(t, err)
	r.damage(data[100:132])
	if result, err := img.Verify(t.Context(), true); result.Damaged == 0 || result.Repaired != result.Damaged || err != nil {
		t.Errorf("%+v, %v", result, err)
	}
}
