package daemon

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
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
	unread := m.Beside()
	unread.Start()

	// The switch has to compare directories of version 1 that were never fetched.
	// That of the unread mount has none to compare, so it succeeds and must be taken back.
	server.Set(mirror.Faults{Status: http.StatusNotFound})
	Fails(t, "switching", "rollback", m.Dir)
	if status := m.Status(); status.Pinned || status.Version != "2" || status.Waiting != "" {
		t.Errorf("the status is %+v", status)
	}
	unread.ExpectVersion("2")
	server.Set(mirror.Faults{})
	third := publish("3")
	m.Sync()
	ExpectSameContent(t, m.Dir, third)
}

func TestDaemonRefusesOptionsThatItDoesNotKnow(t *testing.T) {
	t.Parallel()
	source := t.TempDir()
	PublishDeltapack(t, WriteTree(t, Files{"file": "text"}), source, 1)
	m := MountSource(t, source)
	entry, err := mounttable.Find(m.Dir)
	testenv.Check(t, err)
	if _, err := control.Call(entry, control.Request{Op: "unheard of"}, nil); err == nil || !strings.Contains(err.Error(), "too old") {
		t.Errorf("an unknown operation gave %v", err)
	}

	// In its place comes one that knows diff and sync, but none of their fields.
	m.Kill()
	listeners, err := control.OfMount(entry).Listen()
	testenv.Check(t, err)
	for _, listener := range listeners {
		listener.SetUnlinkOnClose(true)
		defer listener.Close()
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				var request control.Request
				answer := `{"result": {"error": "too old"}}`
				if _ = json.NewDecoder(conn).Decode(&request); request.Op == control.OpDiff || request.Op == control.OpSync {
					answer = `{"result": {}}`
				}
				_, _ = conn.Write([]byte(answer))
				_ = conn.Close()
			}
		}()
	}
	Deltafs(t, "diff", m.Dir)
	Deltafs(t, "sync", m.Dir)
	Fails(t, "too old", "diff", m.Dir, "--patch")
	Fails(t, "too old", "diff", m.Dir, "--", "file")
	Fails(t, "too old", "sync", m.Dir, "--allow-older")
}
