package daemon

import (
	"crypto/rand"
	"os"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestAnOperatorCanSeeWhatAMountAndItsMirrorDo(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	server := mirror.New(t, dir)
	publish := func(dir, version string) {
		data := make([]byte, 1<<20)
		rand.Read(data)
		Deltafs(t, "publish", WriteTree(t, Files{"conf": version + "\n", "data": string(data)}), dir, "--name", "app", "--version", version)
	}
	publish(dir, "1")
	m := MountSource(t, server.URL, "--no-verify", "--lazy")
	expect := func(want string, args ...string) {
		t.Helper()
		if got := Deltafs(t, args...).Stdout; !strings.Contains(got, want) {
			t.Errorf("%v printed %q, want %q", args, got, want)
		}
	}
	publish(dir, "2")
	expect("app 1 -> 2: would take route", "sync", m.Dir, "--dry-run")
	expect("app 1 -> 2: route", "sync", m.Dir)
	expect("changed conf\n--- a/conf\n+++ b/conf\n@@ -1,1 +1,1 @@\n-1\n+2\n", "diff", m.Dir, "--patch", "--", m.Dir+"/conf")
	expect("+2\n", "diff", dir, "1", "2", "--patch", "--", "conf")
	expect("no damage", "verify", dir)
	expect("deltafs_version_offered{dir=\""+m.Dir+"\"} 1\n", "status", m.Dir, "--prometheus")

	publish(dir, "3")
	Deltafs(t, "sync", m.Dir)
	testenv.Check(t, os.RemoveAll(dir))
	publish(dir, "4")
	Deltafs(t, "versions", m.Dir)
	if _, err := os.ReadFile(m.Path("data")); err == nil {
		t.Fatal("a file that left the mirror was read")
	}
	if s := m.Status(); s.Offered == nil || *s.Offered || s.FailedReads == 0 || s.NetworkWaitSeconds <= 0 || s.TotalFetched <= s.BytesFetched {
		t.Errorf("the status is %+v", s)
	}
}
