package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

const scoutedPackages = 1000

func scoutedPackage(i int) string { return fmt.Sprintf("c%02d/p%04d", i/100, i) }

// scoutedTree is large enough for a scout. Versions differ in one package of twenty.
func scoutedTree(version int) Files {
	tree := Files{}
	for i := range scoutedPackages {
		tree[scoutedPackage(i)+"/a"], tree[scoutedPackage(i)+"/files/b"] = fmt.Sprint(i), fmt.Sprint(i)
		if i%20 == 0 {
			tree[scoutedPackage(i)+"/a"], tree[fmt.Sprint(scoutedPackage(i), "/files/v", version)] = fmt.Sprint(version), ""
		}
	}
	return tree
}

// readPackages lists and reads in the order of tar.
func readPackages(t *testing.T, m *Mount, first, end int) {
	for i := first; i < end; i++ {
		dir := scoutedPackage(i)
		for _, name := range []string{".", filepath.Dir(dir), dir} {
			_, err := os.ReadDir(m.Path(name))
			testenv.Check(t, err)
		}
		m.Read(dir + "/a")
		_, err := os.ReadDir(m.Path(dir + "/files"))
		if testenv.Check(t, err); m.Read(dir+"/files/b") != fmt.Sprint(i) {
			t.Errorf("%s has the wrong content", dir)
		}
	}
}

func TestScoutFillsTheCacheAheadOfAReader(t *testing.T) {
	t.Parallel()
	m := MountSource(t, Mksquashfs(t, WriteTree(t, scoutedTree(1))))
	server := m.Status().PID
	// A scan starts at the 64th package. The scout leaves some 200 to the reader, and lists as many.
	readPackages(t, m, 0, 100)
	testenv.Eventually(t, "the scout to exit", func() bool { return len(childrenOf(server)) == 0 })
	before := m.Status().KernelRequests
	readPackages(t, m, 300, 400)
	// Unaided they take over 400. The kernel may reclaim a few pages that nobody has read yet.
	if requests := m.Status().KernelRequests - before; requests > 20 {
		t.Errorf("100 packages took %d requests", requests)
	}
}

func TestScoutNeverMakesAnUnmountFail(t *testing.T) {
	t.Parallel()
	m := MountSource(t, Mksquashfs(t, WriteTree(t, scoutedTree(1))))
	server := m.Status().PID
	scouting := func() bool {
		return daemonsNaming(m.Dir)["deltafs scout "+m.Dir] != 0
	}
	// Another process reads, since this one's descriptors are shared with children that it starts.
	testenv.Eventually(t, "a scout", func() bool {
		testenv.Run(t, "sh", "-c", `find "$0" | head -n 1000`, m.Dir)
		if scouting() {
			return true
		}
		m.Unmount()
		m.Start()
		server = m.Status().PID
		return false
	})
	testenv.Check(t, syscall.Unmount(m.Dir, 0))
	testenv.Eventually(t, "the scout and the server to exit", func() bool { return !scouting() && !Running(server) })
}

func TestScannedTreeIsRightAcrossASwitchAndAKill(t *testing.T) {
	t.Parallel()
	site, second := NewPlainMirror(t), WriteTree(t, scoutedTree(2))
	site.Add("1", WriteTree(t, scoutedTree(1)))
	m := MountSource(t, site.Dir)
	site.Add("2", second)
	readPackages(t, m, 0, 150)
	m.Sync()
	readPackages(t, m, 150, 650)
	m.KillServer()
	readPackages(t, m, 650, scoutedPackages)
	ExpectSameContent(t, m.Dir, second)
}
