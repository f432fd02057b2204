package treeimage

import (
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// Bytes that went wrong in memory, before they were written, have good checksums.
func TestVerifyComparesHashesAndNotOnlyChecksums(t *testing.T) {
	r, files := newRig(t), tree{"a": noise(1, 50_000)}
	img := r.build(r.publish(files), false)
	content, listing := ContentOf(SHA1, files["a"]), img.manifest.root.listing
	for k, size := range map[key]int64{content.key(): content.Size, listing.copies()[1]: listing.size} {
		w := r.store().newRecord(k, size)
		_, err := w.Write(noise(2, int(size)))
		testenv.Check(t, err)
		testenv.Check(t, w.commit())
		w.close()
	}
	wrong := content.Size + listing.size
	if result, err := img.Verify(t.Context(), true); result.Damaged != wrong || result.Repaired != wrong || err != nil {
		t.Errorf("%+v, %v", result, err)
	}
	r.expect(img, files)
}
