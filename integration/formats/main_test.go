// Package formats tests what is particular to each format, against its own tools where there are any.
package formats

import (
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func TestMain(m *testing.M) { RunMain(m) }
