package speedupdate_test

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
)

func vectorTree(t *testing.T, version string) string {
	return testenv.Unpack(t, testenv.Vectors(t, "speedupdate", "trees", version+".tar.gz"))
}

func TestVectorsGiveTheirTreesByTheCheapestPath(t *testing.T) {
	var expected struct {
		Paths map[string][]struct {
			From, To string
			Packages []string
			Bytes    int64
		}
	}
	testenv.Check(t, json.Unmarshal(testenv.ReadFile(t, testenv.Vectors(t, "speedupdate", "expected.json")), &expected))
	for layout, paths := range expected.Paths {
		for _, path := range paths {
			t.Run(fmt.Sprintf("%s from %q to %s", layout, path.From, path.To), func(t *testing.T) {
				t.Parallel()
				server := serveCopy(t, testenv.Vectors(t, "speedupdate", layout))
				c := follow(t, delta.Options{Source: server.URL})
				if _, err := os.Stat(testenv.Vectors(t, "speedupdate", "trees", path.From+".tar.gz")); err == nil {
					c.pin(path.From)
				}
				server.Reset()
				if path.Packages == nil {
					_, err := c.Pin(t.Context(), path.To)
					expectError(t, err, path.To)
					return
				}
				c.pin(path.To)
				names, size := dataFiles(server)
				if !slices.Equal(names, path.Packages) || size > path.Bytes {
					t.Errorf("fetched %d bytes of %q, want at most %d of %q", size, names, path.Bytes, path.Packages)
				}
				c.expect(vectorTree(t, path.To))
				if kept := len(c.Kept()); kept > 2 || path.From == "" && kept > 1 {
					t.Errorf("%d versions were built", kept)
				}
			})
		}
	}
}
