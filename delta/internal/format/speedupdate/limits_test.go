package speedupdate

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestMetadataPastALimitIsRefused(t *testing.T) {
	add := func(extra string, finalSize, dataSize int64) string {
		return fmt.Sprintf(`{"type":"add","path":"a",%s"finalSize":%d,"finalSha1":"%040d","dataOffset":0,"dataSize":%d,"dataSha1":"%040[3]d"}`,
			extra, finalSize, 1, dataSize)
	}
	head, slice := add(`"sliceHandler":"sliced",`, 10, 0), add(`"slice":"s",`, 6, 6)
	for cause, operations := range map[string]string{
		"one value is longer":             `{"path":"` + strings.Repeat("a", 2*maxValueSize),
		"two lists":                       `],"operations":[`,
		"above the limit for a result":    add("", 10, maxNumber),
		"slices are longer than the file": head + "," + slice + "," + slice,
	} {
		text := `{"version":"1","package":{"to":"1"},"operations":[` + operations + "]}"
		if _, err := parseMetadata(strings.NewReader(text), edge{To: "1", Size: maxNumber}, nil); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestChainIsBoundedAsAWhole(t *testing.T) {
	c := slices.Repeat(chain{{From: "1", To: "2"}}, maxChainLength)
	for footprint, want := range map[int64]int{1: maxChainLength, maxChainMemory / 3: 3} {
		packages, err := c.load(func(edge) (*metadata, error) { return &metadata{footprint: footprint}, nil }, filepath.Clean)
		if len(packages) != want || (err == nil) != (want == len(c)) {
			t.Errorf("footprints of %d: loaded %d packages, %v", footprint, len(packages), err)
		}
	}
}

func TestRecoveryMakesNoHugeOldVersion(t *testing.T) {
	c, err := cache.Open(t.TempDir(), formatName)
	testenv.Check(t, err)
	defer c.Close()
	store, err := treeimage.OpenStore(&format.Env{Cache: c, Shared: &format.Shared{}})
	testenv.Check(t, err)
	defer store.Close()

	a := &attempt{missing: []file{{content: content{digest{1}, 100}}}}
	for size, want := range map[int64]int{freeDetour: 2, 2 * freeDetour: 0} {
		old, wanted := content{digest{2}, size}, a.missing[0].content
		packages := []*metadata{
			{recipes: map[content]*recipe{old: {result: old}}},
			{recipes: map[content]*recipe{wanted: {base: old, result: wanted, pieces: []piece{{baseSize: 100, copied: true}}}}},
		}
		if got := len(slices.Concat(newPlan(packages, store, a.missing, a.detour()).recipes...)); got != want {
			t.Errorf("through a file of %d bytes: %d recipes, want %d", size, got, want)
		}
	}
}
