package daemon

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestReadersSeeOneStepThroughAHundredSwitches(t *testing.T) {
	site := NewPlainMirror(t)
	add := func(version int) { site.Add(Stamp(version), WriteTree(t, ChangingTree(version))) }
	add(0)
	switchUnderReaders(t, MountSource(t, site.Dir, "--rebuild", "never"), 100, add)
}

// An RPM repository cannot hold the tree; it is served as dsync's and speedupdate's are.
func TestReadersSeeOneStepInEachFormat(t *testing.T) {
	switches := 4
	if Long() {
		switches = 100
	}
	for _, format := range []string{"squashdelta", "slicesync", "dsync", "speedupdate"} {
		for _, lazy := range []string{"--lazy=false", "--lazy"} {
			t.Run(format+lazy, func(t *testing.T) {
				var m *Mount
				site := mirror.New(t, t.TempDir())
				publish := func(version int) {
					if m != nil {
						Deltafs(t, "prefetch", m.Dir) // Some of these mirrors hold only one version.
					}
					Deltafs(t, "publish", WriteTree(t, ChangingTree(version)), site.Dir, "--format", format, "--name", "tree", "--version", Stamp(version), "--keep", "2")
				}
				publish(0)
				m = MountSource(t, site.URL, "--no-verify", lazy)
				switchUnderReaders(t, m, switches, publish)
			})
		}
	}
}

// switchUnderReaders takes a mount of ChangingTree(0) through the versions that publish adds.
func switchUnderReaders(t *testing.T, m *Mount, switches int, publish func(version int)) {
	stable := InodeOf(t, m.Path("stable/dir/file"))
	w, stopReaders := StartReaders(t, m, 3)
	for version := 1; version <= switches; version++ {
		publish(version)
		before := InodeOf(t, m.Path("version"))
		m.Sync()
		w.Saw(int64(version))
		if m.Read("version") != Stamp(version) || InodeOf(t, m.Path("version")) == before {
			t.Fatalf("sync returned before version %d showed, in a new inode", version)
		}
	}
	stopReaders()
	if InodeOf(t, m.Path("stable/dir/file")) != stable {
		t.Error("an unchanged file got a new inode number")
	}
	testenv.Eventually(t, "old generations to be removed", func() bool {
		generations, _ := filepath.Glob(filepath.Join(m.Cache, "deltafs/*/generations/*"))
		return len(generations) == 2
	})
}

// usage is what a daemon and its cache take up.
type usage struct{ memoryKB, descriptors, diskKB int }

func usageOf(t *testing.T, m *Mount) (u usage) {
	pid := m.Status().PID
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	testenv.Check(t, err)
	disk, _ := exec.Command("du", "-sk", m.Cache).Output() // A generation may vanish under it.
	_, err = fmt.Sscan(string(disk), &u.diskKB)
	testenv.Check(t, err)
	u.memoryKB, u.descriptors = MemoryKB(t, pid, "RssAnon"), len(descriptors)
	return u
}

func TestSoakUnderReadersAndAFlakyMirror(t *testing.T) {
	switches := 7
	if Long() {
		switches = 500
	}
	faults := []mirror.Faults{
		{}, {CutAfter: 300, Times: 2}, {Status: 503, Times: 1}, {Corrupt: true, Times: 1, Match: "*.sqdelta"},
		{HTML: true, Times: 1}, {IgnoreRange: true}, {Offline: true, Times: 1},
	}
	site := mirror.New(t, t.TempDir())
	publish := func(version int) {
		Deltafs(t, "publish", WriteTree(t, ChangingTree(version)), site.Dir, "--format", "squashdelta", "--name", "soak", "--version", Stamp(version), "--keep", "2")
	}
	publish(0)
	m := MountSource(t, site.URL, "--no-verify")
	_, stopReaders := StartReaders(t, m, 2)
	var settled usage
	for version := 1; version <= switches; version++ {
		publish(version)
		site.Set(faults[version%len(faults)])
		testenv.Eventually(t, "a sync to succeed", func() bool { return Try(t, "sync", m.Dir).Code == 0 })
		if m.ExpectVersion(Stamp(version)); version == switches/2 {
			settled = usageOf(t, m)
		}
		if version%50 == 0 {
			t.Logf("after %d switches: %+v", version, usageOf(t, m))
		}
	}
	final := usageOf(t, m)
	stopReaders()
	if final.descriptors > settled.descriptors+8 || final.diskKB > 2*settled.diskKB || Long() && final.memoryKB > settled.memoryKB*3/2 {
		t.Errorf("usage grew from %+v to %+v", settled, final)
	}
}
