package formats

import (
	"fmt"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

// numberedImage returns a small SquashFS whose file "version" holds its number.
func numberedImage(t testing.TB, version string) []byte {
	return Squashed(t, WriteTree(t, Files{"version": version, "filler": fmt.Sprintf("%030000d", 0)}), "-noF -noD")
}
