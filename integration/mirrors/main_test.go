// Package mirrors tests publishing, replicating and hosting, with real web servers and caches.
package mirrors

import (
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func TestMain(m *testing.M) { RunMain(m) }
