package daemon

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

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
		setting := "/sys/class/bdi/" + entry.Device + "/read_ahead_kb"
		if unix.Access(setting, unix.W_OK) != nil { // As in a container.
			want = "128"
		}
		if got := testenv.ReadFile(t, setting); strings.TrimSpace(string(got)) != want {
			t.Errorf("with %s the kernel reads %s KiB ahead, want %s", flag, got, want)
		}
	}
}
