package daemon

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// scripts/test-kernels runs this one too, with no tool but busybox.
func TestReadersKeepThreeVersionsThroughKillsAndReloads(t *testing.T) {
	t.Parallel()
	switches := 4
	if Long() {
		switches = 200
	}
	site, listed := t.TempDir(), filepath.Join(t.TempDir(), "listed")
	publish := func(version int) {
		tree := ChangingTree(version)
		tree["lib.so"] = Stamp(version)
		PublishDeltapack(t, WriteTree(t, tree), site, version, "--keep", "2")
	}
	publish(0)
	m := MountSource(t, site, "--keep", "1", "--hold-programs", "listed")
	self, err := os.Executable()
	testenv.Check(t, err)
	testenv.Check(t, os.Symlink(self, listed))
	w, stopReaders := StartReaders(t, m, 1)
	advance := func(version int) {
		publish(version)
		m.Sync()
	}
	w.StartVersionReader(t, m, 0, []string{self}, "lib.so")
	advance(1)
	w.StartVersionReader(t, m, 1, []string{listed})
	advance(2)
	w.StartVersionReader(t, m, 2, []string{Binary, "hold", m.Dir, "--", self})
	keeper, killed := m.Status().KeeperPID, 0
	// The kills and reloads spread over the time that a switch takes here.
	publish(3)
	span := Timed(func() { m.Sync() })
	for version := 4; version < 4+switches; version++ {
		publish(version)
		syncing := Command(t, "sh", "-c", `until "$0" sync "$1"; do :; done`, Binary, m.Dir)
		testenv.Check(t, syncing.Start())
		if time.Sleep(rand.N(span)); version%2 == 0 {
			killed = killNextServer(t, keeper, killed)
		} else {
			Deltafs(t, "reload", m.Dir)
		}
		testenv.Check(t, syncing.Wait())
		if w.Saw(int64(version)); m.Read("version") != Stamp(version) {
			t.Fatalf("sync returned before version %d showed", version)
		}
	}
	testenv.Eventually(t, "the last kill to be counted", func() bool { return m.Status().PID != killed })
	if s := m.Status(); s.Restarts != switches/2 || s.Reloads != switches/2 || len(s.OldVersions) < 3 {
		t.Errorf("got %+v", s)
	}
	stopReaders()
}
