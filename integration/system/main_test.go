// Package system tests deltafs as it is installed: fstab, systemd, Portage, other users and the manual.
package system

import (
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func TestMain(m *testing.M) { RunMain(m) }
