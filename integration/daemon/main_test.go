// Package daemon tests one running mount: switches, takeovers, programs, views and the commands.
package daemon

import (
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func TestMain(m *testing.M) { RunMain(m) }
