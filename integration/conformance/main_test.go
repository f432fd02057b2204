// Package conformance takes every format through the same situations: faults of the network and the disk, kills,
// bounded caches, random histories, and the files of earlier releases.
package conformance

import (
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func TestMain(m *testing.M) { RunMain(m) }
