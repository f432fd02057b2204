package sparse

import (
	"slices"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestCheckComparesHashesAndNotOnlyChecksums(t *testing.T) {
	data := noise(1, 3*chunkSize)
	f := open(t, lazyConfig(t, data, &fakeOrigin{data: data}))
	testenv.Check(t, f.Store(1, noise(2, chunkSize)))
	if damaged, err := f.Check(t.Context()); !slices.Equal(damaged, []Range{{chunkSize, chunkSize}}) || err != nil {
		t.Errorf("damaged: %v, %v", damaged, err)
	}
	expect(t, f, data, 0, len(data))
}
