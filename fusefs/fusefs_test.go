package fusefs_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/fusefs"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

func TestMain(m *testing.M) {
	testenv.EnterMountNamespace()
	os.Exit(m.Run())
}

type files = map[string]string

type mount struct {
	*fusefs.FS
	t   *testing.T
	dir string
}

func mountSnapshot(t *testing.T, snap snapshot.Snapshot, release func()) mount {
	t.Helper()
	testenv.NeedMounts(t)
	dir := t.TempDir()
	mounted, err := fusefs.Mount(dir, snap, release, fusefs.Options{})
	testenv.Check(t, err)
	// Forcing the unmount aborts every request, so a hung test fails and ends.
	abort := func() { _ = syscall.Unmount(dir, syscall.MNT_FORCE|syscall.MNT_DETACH) }
	watchdog := time.AfterFunc(5*time.Minute, abort)
	t.Cleanup(func() {
		watchdog.Stop()
		abort()
	})
	return mount{mounted, t, dir}
}

func mountFiles(t *testing.T, tree files) mount {
	t.Helper()
	return mountSnapshot(t, memtree.New(tree), nil)
}

func (m mount) path(name string) string { return filepath.Join(m.dir, name) }

func (m mount) switchTo(tree files) {
	m.t.Helper()
	testenv.Check(m.t, m.Switch(memtree.New(tree), nil))
}

func (m mount) ino(name string) uint64 {
	m.t.Helper()
	var st syscall.Stat_t
	testenv.Check(m.t, syscall.Lstat(m.path(name), &st))
	return st.Ino
}

func (m mount) readAll() files {
	m.t.Helper()
	found := files{}
	testenv.Check(m.t, filepath.WalkDir(m.dir, func(path string, entry fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, m.dir+"/")
		switch {
		case err != nil || entry.IsDir():
		case entry.Type() == fs.ModeSymlink:
			var target string
			target, err = os.Readlink(path)
			found[name] = memtree.SymlinkTo + target
		default:
			found[name] = string(testenv.ReadFile(m.t, path))
		}
		return err
	}))
	return found
}

func (m mount) expect(want files) {
	m.t.Helper()
	if got := m.readAll(); !maps.Equal(got, want) {
		m.t.Fatalf("the mount has %q, want %q", got, want)
	}
}

func manyFiles(dirs, each int) files {
	tree := files{}
	for i := range dirs * each {
		tree[fmt.Sprintf("d%03d/f%04d", i/each, i)] = strings.Repeat(fmt.Sprint(i), 1+i%3000)
	}
	return tree
}

func TestWarmTreeIsReadWithNoRequest(t *testing.T) {
	tree := manyFiles(20, 50)
	tree["link"] = memtree.SymlinkTo + "d000"
	m := mountFiles(t, tree)
	missing := m.cachesAbsences()
	if release := string(testenv.ReadFile(t, "/proc/sys/kernel/osrelease")); !missing && !regexp.MustCompile(`^(6\.19|7\.[01])\b`).MatchString(release) {
		t.Errorf("Linux %s could cache missing names, and does not", release)
	}
	pass := func() {
		if m.expect(tree); !missing {
			return
		}
		if _, err := os.Stat(m.path("d001/missing")); !errors.Is(err, fs.ErrNotExist) {
			t.Fatal(err)
		}
	}
	pass()
	cold := m.Stats().Requests
	pass()
	if warm := m.Stats().Requests - cold; warm != 0 {
		t.Errorf("the second pass made %d requests", warm)
	}
}

func TestSwitchShowsEveryKindOfChange(t *testing.T) {
	before := files{"same": "1", "edit": "aa", "gone": "x", "f2d": "x", "d2f/a": "x", "link": "-> same", "d/keep": "k"}
	after := files{"same": "1", "edit": "bb", "new": "y", "f2d/a": "y", "d2f": "y", "link": "-> edit", "d/keep": "k", "d/new": "n"}
	m := mountFiles(t, before)
	m.expect(before)
	for _, name := range []string{"new", "d/new"} {
		if _, err := os.Stat(m.path(name)); !errors.Is(err, fs.ErrNotExist) {
			t.Fatal(err)
		}
	}
	same, dir, edit := m.ino("same"), m.ino("d"), m.ino("edit")
	m.switchTo(after)
	m.ino("new")
	m.expect(after)
	if m.ino("same") != same || m.ino("d") != dir || m.ino("edit") == edit {
		t.Error("exactly the changed file must get a new inode number")
	}
	m.switchTo(before)
	m.expect(before)
}

func TestSwitchCostsWhatChanged(t *testing.T) {
	tree := manyFiles(40, 25)
	m := mountFiles(t, tree)
	m.expect(tree)
	tree["d007/f0180"] = "changed"
	m.switchTo(tree)
	before := m.Stats()
	m.expect(tree)
	if requests := m.Stats().Requests - before.Requests; before.Invalidations > 8 || requests > 8 {
		t.Errorf("one changed file took %d invalidations, then %d requests", before.Invalidations, requests)
	}
}

func TestOldSnapshotLastsAsLongAsItsOpenFile(t *testing.T) {
	released := make(chan struct{})
	m := mountSnapshot(t, memtree.New(files{"f": "old", "same": "s"}), func() { close(released) })
	m.ino("same")
	f, err := os.Open(m.path("f"))
	testenv.Check(t, err)
	for _, content := range []string{"mid", "new"} {
		m.switchTo(files{"f": content, "same": "s"})
	}
	select {
	case <-released:
		t.Fatal("released while a file was open")
	case <-time.After(50 * time.Millisecond):
	}
	if data, err := io.ReadAll(f); string(data) != "old" {
		t.Errorf("the open file reads %q, %v", data, err)
	}
	testenv.Check(t, f.Close())
	select {
	case <-released:
	case <-time.After(20 * time.Second):
		t.Error("never released")
	}
}

func TestHardLinksSplitAndJoin(t *testing.T) {
	m := mountFiles(t, files{"a": "x", "b": "=> a", "c": "x", "d": "=> c"})
	a := m.ino("a")
	if a != m.ino("b") || m.ino("c") != m.ino("d") || a == m.ino("c") {
		t.Fatal("links must share an inode")
	}
	m.switchTo(files{"a": "x", "c": "=> a", "b": "x", "d": "=> b"})
	if m.ino("a") != a || m.ino("c") != a || m.ino("b") != m.ino("d") || m.ino("b") == a {
		t.Error("the new pairs must share inodes")
	}
}

// Of these sizes, 126 and 254 make the kernel's copy of the new listing end exactly at a page's end.
func TestListingThatSpansSwitchesStaysOfOneVersion(t *testing.T) {
	for _, newCount := range []int{1, 125, 126, 254, 3000} {
		version := func(prefix string, count int) files {
			tree := files{}
			for i := range count {
				tree[fmt.Sprintf("d/%s%05d", prefix, i)] = ""
			}
			return tree
		}
		m := mountFiles(t, version("a", 1000))
		m.readAll()
		dir, err := os.Open(m.path("d"))
		testenv.Check(t, err)
		names, err := dir.Readdirnames(1)
		testenv.Check(t, err)
		for _, prefix := range []string{"b", "c"} {
			m.switchTo(version(prefix, newCount))
			m.expect(version(prefix, newCount))
		}
		rest, err := dir.Readdirnames(0)
		testenv.Check(t, err)
		if names = append(names, rest...); len(slices.Compact(names)) != 1000 || names[999] != "a00999" {
			t.Errorf("against %d new names: got %d, ending in %q", newCount, len(names), names[len(names)-1])
		}
		_, err = dir.Seek(0, io.SeekStart)
		testenv.Check(t, err)
		if names, _ := dir.Readdirnames(0); len(names) != newCount || names[0] != "c00000" {
			t.Errorf("after rewinding: %d names, want the %d new ones", len(names), newCount)
		}
		testenv.Check(t, dir.Close())
	}
}

type unlistable struct{ *memtree.Tree }

func (unlistable) ReadDir(snapshot.Node) ([]snapshot.Entry, error) { return nil, errors.New("damaged") }

func TestFailedSwitchChangesNothing(t *testing.T) {
	m := mountFiles(t, files{"f": "old"})
	m.readAll()
	if err := m.Switch(unlistable{memtree.New(files{"f": "new"})}, nil); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("got %v", err)
	}
	m.expect(files{"f": "old"})
}

type cyclic struct{ *memtree.Tree }

func (cyclic) ReadDir(snapshot.Node) ([]snapshot.Entry, error) {
	return []snapshot.Entry{{Name: "self", Node: 0, Type: snapshot.TypeDir}}, nil
}

func TestDirectoryCycleIsAnError(t *testing.T) {
	m := mountSnapshot(t, cyclic{memtree.New(nil)}, nil)
	if _, err := os.Stat(m.path("self")); !errors.Is(err, syscall.EIO) {
		t.Errorf("got %v", err)
	}
}

// stalled is a snapshot whose listings wait for the network.
type stalled struct {
	*memtree.Tree
	asked, arrived chan struct{}
}

func (stalled) Complete() bool             { return false }
func (stalled) Present(snapshot.Node) bool { return false }

func (s stalled) ReadDir(dir snapshot.Node) ([]snapshot.Entry, error) {
	s.asked <- struct{}{}
	<-s.arrived
	return s.Tree.ReadDir(dir)
}

func TestWaitingReaderIgnoresHarmlessSignalsAndCanBeKilled(t *testing.T) {
	snap := stalled{memtree.New(files{"a": "a", "b": "b"}), make(chan struct{}, 8), make(chan struct{})}
	m := mountSnapshot(t, snap, nil)
	wait := func(name string) *exec.Cmd {
		cmd := exec.Command("sh", "-c", `trap : USR1; test -f "$0"`, m.path(name))
		testenv.Check(t, cmd.Start())
		<-snap.asked
		testenv.Check(t, cmd.Process.Signal(syscall.SIGUSR1))
		return cmd
	}
	killed, patient := wait("a"), wait("b")
	testenv.Check(t, killed.Process.Signal(syscall.SIGTERM))
	if err := killed.Wait(); err == nil || !strings.Contains(err.Error(), "terminated") {
		t.Errorf("the killed reader ended with %v", err)
	}
	close(snap.arrived)
	if err := patient.Wait(); err != nil {
		t.Errorf("the other reader: %v", err)
	}
}

// The example has no output comment, since it cannot skip itself where FUSE is missing.
func TestExample(t *testing.T) {
	testenv.NeedMounts(t)
	out, err := os.Create(filepath.Join(t.TempDir(), "out"))
	testenv.Check(t, err)
	defer func(stdout *os.File) { os.Stdout = stdout }(os.Stdout)
	os.Stdout = out
	Example()
	if got := string(testenv.ReadFile(t, out.Name())); got != "Monday Tuesday <nil> <nil>\n" {
		t.Errorf("got %q", got)
	}
}

func TestUnmountDoesNotWaitForABindMount(t *testing.T) {
	m, bound := mountFiles(t, files{"f": "content"}), t.TempDir()
	testenv.Check(t, syscall.Mount(m.dir, bound, "", syscall.MS_BIND, ""))
	testenv.Check(t, m.Unmount())
	if got := string(testenv.ReadFile(t, filepath.Join(bound, "f"))); got != "content" {
		t.Errorf("the copy holds %q", got)
	}
	testenv.Check(t, syscall.Unmount(bound, 0))
	<-m.Done()
}
