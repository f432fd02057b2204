package daemon

import (
	"strings"
	"testing"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

func TestOnlyAnEagerMountReadsFarAhead(t *testing.T) {
	t.Parallel()
	site := t.TempDir()
	PublishDeltapack(t, WordyTree(t, 1), site, 1)
	for flag, want := range map[string]string{"--lazy=false": "512", "--lazy": "128"} {
		entry, err := mounttable.Find(MountSource(t, site, flag).Dir)
		testenv.Check(t, err)
		if got := testenv.ReadFile(t, "/sys/class/bdi/"+entry.Device+"/read_ahead_kb"); strings.TrimSpace(string(got)) != want {
			t.Errorf("with %s the kernel reads %s KiB ahead, want %s", flag, got, want)
		}
	}
}
