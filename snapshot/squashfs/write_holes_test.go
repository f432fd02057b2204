package squashfs

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
)

func TestSkippingHolesWritesTheSameImage(t *testing.T) {
	const size = 1<<20 + 77
	dir := t.TempDir()
	for name, offsets := range map[string][]int64{"empty": nil, "start": {0}, "end": {size - 1}, "some": {5, 300_000}, "twin": {5, 300_000}} {
		file, err := os.Create(filepath.Join(dir, name))
		testenv.Check(t, err)
		testenv.Check(t, file.Truncate(size))
		for _, off := range offsets {
			_, err := file.WriteAt([]byte("x"), off)
			testenv.Check(t, err)
		}
		testenv.Check(t, file.Close())
	}
	source := openTree(t, dir)
	skipped := testenv.ReadFile(t, write(t, source, Options{}))
	if read := testenv.ReadFile(t, write(t, struct{ snapshot.Snapshot }{source}, Options{})); !bytes.Equal(skipped, read) {
		t.Error("the image differs when the holes are read")
	}
	image, err := Open(bytes.NewReader(skipped), int64(len(skipped)))
	testenv.Check(t, err)
	for _, name := range []string{"empty", "start", "end", "some", "twin"} {
		node, err := snapshot.Resolve(image, name)
		testenv.Check(t, err)
		got := make([]byte, size)
		if _, err := image.ReadAt(node, got, 0); err != nil || !bytes.Equal(got, testenv.ReadFile(t, filepath.Join(dir, name))) {
			t.Errorf("%s differs: %v", name, err)
		}
	}
}
