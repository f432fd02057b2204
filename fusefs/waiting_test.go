package fusefs_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/fusefs"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// remote is a snapshot in which reading or listing anything below "far" waits for the
// network, until arrive is called. The tests hang, and the watchdog fails them, if
// anything else waits too.
type remote struct {
	*memtree.Tree
	far     map[snapshot.Node]bool
	asked   chan struct{}
	arrived chan struct{}
	arrive  func()
}

func newRemote(t *testing.T, tree files) *remote {
	r := &remote{Tree: memtree.New(tree), far: map[snapshot.Node]bool{}, asked: make(chan struct{}, 1000), arrived: make(chan struct{})}
	r.arrive = sync.OnceFunc(func() { close(r.arrived) })
	t.Cleanup(r.arrive)
	testenv.Check(t, snapshot.Walk(r.Tree, r.Root(), func(path string, node snapshot.Node, _ snapshot.Attr) error {
		r.far[node] = strings.HasPrefix(path, "far")
		return nil
	}))
	return r
}

func (r *remote) Complete() bool                  { return false }
func (r *remote) Present(node snapshot.Node) bool { return !r.far[node] }

func (r *remote) fetch(node snapshot.Node) {
	if r.far[node] {
		r.asked <- struct{}{}
		<-r.arrived
	}
}

func (r *remote) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	r.fetch(dir)
	return r.Tree.ReadDir(dir)
}

func (r *remote) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	r.fetch(file)
	return r.Tree.ReadAt(file, p, off)
}

func TestStalledReadersHoldUpNoOthers(t *testing.T) {
	const stalled = 200
	tree := files{"near": "here"}
	for i := range stalled {
		tree[fmt.Sprint("far", i)] = "there"
	}
	snap := newRemote(t, tree)
	m := mountSnapshot(t, snap, nil)
	var readers sync.WaitGroup
	for i := range stalled {
		readers.Go(func() {
			if data, err := os.ReadFile(m.path(fmt.Sprint("far", i))); string(data) != "there" {
				t.Errorf("a stalled reader got %q, %v", data, err)
			}
		})
		<-snap.asked
	}
	if got := string(testenv.ReadFile(t, m.path("near"))); got != "here" {
		t.Errorf("got %q", got)
	}
	snap.arrive()
	readers.Wait()
}

// visitor has the mount's reader enter one more directory whenever the survey lists one, so
// that the survey has work left in every round. The last of them is far away.
type visitor struct {
	*remote
	visit func()
}

func (v visitor) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	v.visit()
	return v.remote.ReadDir(dir)
}

func TestNoRoundOfASurveyHoldsUpReadersWhileItWaitsForTheNetwork(t *testing.T) {
	for rounds := range 7 {
		tree := files{"far/f": "", "near/f": "here"}
		var route []string
		for i := range rounds {
			route = append(route, fmt.Sprint("step", i, "/f"))
			tree[route[i]] = ""
		}
		route = append(route, "far/f")
		m := mountFiles(t, tree)
		m.ino("near")
		next := visitor{newRemote(t, tree), func() {
			if len(route) > 0 {
				m.ino(route[0])
				route = route[1:]
			}
		}}
		switched := make(chan error)
		go func() { switched <- m.Switch(next, nil) }()
		<-next.asked
		if got := string(testenv.ReadFile(t, m.path("near/f"))); got != "here" {
			t.Errorf("got %q", got)
		}
		next.arrive()
		testenv.Check(t, <-switched)
	}
}

func TestRemovedDirectoryLetsGoOfItsSnapshot(t *testing.T) {
	t.Parallel()
	released := make(chan struct{})
	m := mountSnapshot(t, memtree.New(files{"d/sub/open": "old", "d/sub/later": "old"}), func() { close(released) })
	file, err := os.Open(m.path("d/sub/open"))
	testenv.Check(t, err)
	dir, err := os.Open(m.path("d"))
	testenv.Check(t, err)
	m.switchTo(files{"other": "new"})
	inside := fmt.Sprintf("/proc/self/fd/%d/sub/", dir.Fd())
	if got := string(testenv.ReadFile(t, inside+"later")); got != "old" {
		t.Errorf("got %q", got)
	}
	if m.cachesAbsences() {
		if _, err := os.Stat(inside + "missing"); !errors.Is(err, os.ErrNotExist) {
			t.Error(err)
		}
	}
	testenv.Check(t, errors.Join(file.Close(), dir.Close()))
	select {
	case <-released:
	case <-m.Done():
		t.Error("never released")
	}
	select {
	case <-m.Done():
		t.Error("released only by the unmount")
	default:
	}
}

// cachesAbsences is false on the kernels that cannot drop one.
func (m mount) cachesAbsences() bool {
	var requests [3]uint64
	for i := range requests {
		_, _ = os.Lstat(m.path("absent"))
		requests[i] = m.Stats().Requests
	}
	return requests[1] == requests[2]
}

// The helper is this test binary again, as the first process of a PID namespace.
const stalledMountVariable = "DELTAFS_TEST_STALLED_MOUNT"

func TestReaderOutsideThePIDNamespaceCanBeKilled(t *testing.T) {
	if dir := os.Getenv(stalledMountVariable); dir != "" {
		snap := newRemote(t, files{"far/f": ""})
		_, err := fusefs.Mount(dir, snap, nil, fusefs.Options{OtherProcessesOnly: true})
		testenv.Check(t, err)
		fmt.Print("m")
		<-snap.asked
		fmt.Print("a")
		_, _ = os.Stdin.Read(make([]byte, 1))
		return
	}
	t.Parallel()
	testenv.NeedMounts(t)
	dir := t.TempDir()
	server := exec.Command("/proc/self/exe", "-test.run", "^"+t.Name()+"$", "-test.timeout", "1m")
	server.Env = append(os.Environ(), stalledMountVariable+"="+dir)
	server.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	stop, err := server.StdinPipe()
	testenv.Check(t, err)
	events, err := server.StdoutPipe()
	testenv.Check(t, errors.Join(err, server.Start()))
	defer func() { _ = syscall.Unmount(dir, syscall.MNT_FORCE|syscall.MNT_DETACH) }()
	_, _ = events.Read(make([]byte, 1))
	reader := exec.Command("ls", dir+"/far")
	testenv.Check(t, reader.Start())
	_, _ = events.Read(make([]byte, 1))
	testenv.Check(t, reader.Process.Kill())
	_ = reader.Wait()
	if err := errors.Join(stop.Close(), server.Wait()); err != nil {
		t.Errorf("the reader outlasted the server: %v", err)
	}
}
