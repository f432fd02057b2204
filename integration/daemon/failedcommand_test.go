package daemon

import (
	"fmt"
	"net/http"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestRollbackWhoseSwitchFailsLeavesNoPin(t *testing.T) {
	t.Parallel()
	server := mirror.New(t, t.TempDir())
	publish := func(version string) string {
		tree := Files{}
		for i := range 300 {
			tree[fmt.Sprintf("dir/%d/f", i)] = fmt.Sprint(i, " ", version)
		}
		dir := WriteTree(t, tree)
		Deltafs(t, "publish", dir, server.Dir, "--format", "deltapack", "--name", "t", "--version", version)
		return dir
	}
	publish("1")
	m := MountSource(t, server.URL, "--no-verify", "--lazy")
	second := publish("2")
	m.Sync()
	ExpectSameContent(t, m.Dir, second)

	// The switch has to compare directories of version 1 that were never fetched.
	server.Set(mirror.Faults{Status: http.StatusNotFound})
	Fails(t, "switching", "rollback", m.Dir)
	if status := m.Status(); status.Pinned || status.Version != "2" || status.Waiting != "" {
		t.Errorf("the status is %+v", status)
	}
	server.Set(mirror.Faults{})
	third := publish("3")
	m.Sync()
	ExpectSameContent(t, m.Dir, third)
}
