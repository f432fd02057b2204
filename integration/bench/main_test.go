// Package bench has the benchmarks of `make bench`, each beside a peer.
package bench

import (
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func TestMain(m *testing.M) { RunMain(m) }
