package engine

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/base/unixsock"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// The test process is the keeper, and starts itself again as each server.
const serverVariable = "DELTAFS_TEST_ENGINE_SERVER"

func TestMain(m *testing.M) {
	if os.Getenv(serverVariable) != "" {
		if err := runServer(); err != nil {
			fmt.Println(err)
			os.Exit(1)
		}
		return
	}
	if dir := os.Getenv(readerVariable); dir != "" {
		runReader(dir)
		return
	}
	testenv.EnterMountNamespace()
	os.Exit(m.Run())
}

type files = map[string]string

const (
	listedNames = 60
	bigRepeats  = 50_000
)

func stamp(version int) string { return fmt.Sprintf("%06d", version) }

// changingTree differs from the version before in every way that a cache could hide.
// All mtimes are equal, and so are the sizes of the files that stay.
func changingTree(version int) files {
	v := stamp(version)
	tree := files{
		"version": v, "deep/er/version": v, "big": strings.Repeat(v, bigRepeats), "link": memtree.SymlinkTo + "target-" + v,
		"target-" + v: v, "marks/" + v: "", "going-" + v + "/sub/file": v, "hard/a": v, "hard/b": memtree.HardLinkTo + "hard/a",
		"stable/file": "stable", "stable/link": memtree.HardLinkTo + "stable/file", "stable/z": "z", "stable/" + v: "",
		"stable/lib.so": "code", "lib.so." + v: v, "lasting-" + stamp(version/3) + "/sub/file": v, "lasting-" + stamp(version/3) + "/" + v: "",
	}
	for i := range min(version, 3) + 1 { // The kernel has no name to drop here, only the listing.
		tree[fmt.Sprint("growing/", i)] = ""
	}
	for i := range listedNames {
		tree[fmt.Sprintf("list/%s-%s-%d", v, strings.Repeat("n", 200), i)] = ""
	}
	return tree
}

// openTree makes the generation of a key: a version's number, "closed", or "wide" and a count of files.
func openTree(key string) (Generation, error) {
	tree := files{}
	if count, wide := strings.CutPrefix(key, "wide"); wide {
		n, _ := strconv.Atoi(count)
		for i := range n {
			tree[fmt.Sprintf("c%03d/p%05d/file-%d.ebuild", i/800, i/5, i)] = "content"
		}
	} else if key == "closed" {
		return Generation{Key: key, Snapshot: closedDirs{memtree.New(files{"deep/er/secret": ""})}}, nil
	} else if version, err := strconv.Atoi(key); err != nil || key == os.Getenv("LOST") {
		return Generation{}, errors.New("no such generation")
	} else {
		tree = changingTree(version)
	}
	var snap snapshot.Snapshot = memtree.New(tree)
	if os.Getenv("FATAL_READS") != "" {
		snap = fatalReads{snap}
	}
	return Generation{Key: key, Snapshot: snap, Release: func() { fmt.Println("released", key) }}, nil
}

// closedDirs lets only root into the directory deep.
type closedDirs struct{ snapshot.Snapshot }

func (c closedDirs) Stat(node snapshot.Node) (snapshot.Attr, error) {
	attr, err := c.Snapshot.Stat(node)
	if deep, _ := c.Lookup(c.Root(), "deep"); node == deep {
		attr.Mode &^= 0o077
	}
	return attr, err
}

type fatalReads struct{ snapshot.Snapshot }

func (fatalReads) ReadAt(snapshot.Node, []byte, int64) (int, error) {
	_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
	select {}
}

// runServer prints the key that it serves, at first and after each switch. Each line of
// its input is a key to switch to, "on" to switch for ever, or an order for [obey].
func runServer() error {
	var lent []*os.File
	for i := range connFiles + laneCount {
		lent = append(lent, os.NewFile(uintptr(3+i), "lent"))
	}
	link, err := Inherit(lent)
	if err != nil {
		return err
	}
	first, _ := openTree(os.Getenv(serverVariable))
	first.Release = nil
	began := time.Now()
	fs, err := link.Serve(Options{First: first, Programs: programOptions(), Open: func(key string) (Generation, error) {
		if key == first.Key && strings.HasPrefix(key, "wide") {
			return first, nil
		}
		return openTree(key)
	}})
	if err != nil {
		return err
	}
	fmt.Println("serving", fs.Current(), time.Since(began))
	for orders := bufio.NewScanner(os.Stdin); orders.Scan(); {
		if words := strings.Fields(orders.Text()); len(words) > 1 {
			fmt.Println("done", obey(fs, words))
			continue
		}
		for again := true; again; again = orders.Text() == "on" {
			key := orders.Text()
			if current, _ := strconv.Atoi(fs.Current()); key == "on" {
				key = strconv.Itoa(current + 1)
			}
			next, _ := openTree(key)
			if err := fs.Switch(next); err != nil {
				return err
			}
			fmt.Println("serving", key)
		}
	}
	return nil
}

// keeper is a mount whose servers are other processes.
type keeper struct {
	*Conn
	t     testing.TB
	first string
	// env is for every server.
	env []string
	// tap, if set, is called before each of the next server's batches of invalidations.
	tap func()

	server   *exec.Cmd
	orders   io.Writer
	output   *bufio.Scanner
	released []string
	// took is how long the server's Serve took.
	took time.Duration
}

func newKeeper(t testing.TB, first string) *keeper {
	testenv.NeedMounts(t)
	conn, err := Connect(t.TempDir(), MountOptions{})
	testenv.Check(t, err)
	k := &keeper{Conn: conn, t: t, first: first, env: programsEnv(t, conn.dir)}
	// Forcing the unmount aborts every request, so a hung test fails and ends.
	abort := func() { _ = syscall.Unmount(k.dir, syscall.MNT_FORCE|syscall.MNT_DETACH) }
	watchdog := time.AfterFunc(10*time.Minute, abort)
	t.Cleanup(func() {
		watchdog.Stop()
		abort()
		k.kill()
		k.Close()
	})
	k.start()
	k.Probe()
	return k
}

// spawn does not wait for the server.
func (k *keeper) spawn(env ...string) {
	lent, err := k.Lend()
	testenv.Check(k.t, err)
	if k.tap != nil {
		lent[connFiles+switchLane], k.tap = tapped(k.t, lent[connFiles+switchLane], k.tap), nil
	}
	defer closeAll(lent)
	k.server = exec.Command("/proc/self/exe")
	k.server.Env = slices.Concat(os.Environ(), k.env, env, []string{serverVariable + "=" + k.first})
	k.server.ExtraFiles, k.server.Stderr = lent, os.Stderr
	k.orders, err = k.server.StdinPipe()
	testenv.Check(k.t, err)
	output, err := k.server.StdoutPipe()
	testenv.Check(k.t, errors.Join(err, k.server.Start()))
	k.output = bufio.NewScanner(output)
}

// tapped returns a socket whose traffic goes on to relay.
func tapped(t testing.TB, relay *os.File, tap func()) *os.File {
	ours, theirs, err := unixsock.Pair()
	testenv.Check(t, err)
	go func() { _, _ = io.Copy(ours, struct{ io.Reader }{relay}) }()
	go func() {
		defer closeAll([]*os.File{ours, relay})
		for buf := make([]byte, 1<<20); ; {
			n, err := ours.Read(buf)
			if err != nil {
				return
			}
			tap()
			_, _ = relay.Write(buf[:n])
		}
	}()
	return theirs
}

// start returns the key that the new server serves.
func (k *keeper) start(env ...string) string {
	k.spawn(env...)
	return k.await("serving")
}

// await returns the rest of the server's next line of a kind.
func (k *keeper) await(kind string) string {
	k.t.Helper()
	for k.output.Scan() {
		words := strings.Fields(k.output.Text())
		if words[0] == "released" {
			k.released = append(k.released, words[1])
		} else if words[0] != "serving" && words[0] != kind {
			break
		} else if words[0] == "serving" && len(words) > 2 {
			k.took, _ = time.ParseDuration(words[2])
		}
		if words[0] == kind {
			return words[1]
		}
	}
	k.t.Fatalf("the server has ended: %s", k.output.Text())
	return ""
}

func (k *keeper) awaitRelease(key string) {
	k.t.Helper()
	for !slices.Contains(k.released, key) {
		k.await("released")
	}
}

func (k *keeper) order(line string) { _, _ = fmt.Fprintln(k.orders, line) }

func (k *keeper) switchTo(version int) {
	k.t.Helper()
	k.order(strconv.Itoa(version))
	k.await("serving")
}

func (k *keeper) kill() {
	_ = k.server.Process.Kill()
	_ = k.server.Wait()
}

func (k *keeper) restart(env ...string) string {
	k.kill()
	return k.start(env...)
}

func (k *keeper) path(name string) string { return filepath.Join(k.dir, name) }

func (k *keeper) read(name string) string {
	k.t.Helper()
	return string(testenv.ReadFile(k.t, k.path(name)))
}

func (k *keeper) open(name string) *os.File {
	k.t.Helper()
	f, err := os.Open(k.path(name))
	testenv.Check(k.t, err)
	k.t.Cleanup(func() { _ = f.Close() })
	return f
}

func (k *keeper) ino(name string) uint64 {
	k.t.Helper()
	var st syscall.Stat_t
	testenv.Check(k.t, syscall.Lstat(k.path(name), &st))
	return st.Ino
}

// expect checks, by looking up and by listing, that the mount shows all of one version.
func (k *keeper) expect(version int) {
	k.t.Helper()
	if grown, err := os.ReadDir(k.path("growing")); len(grown) != min(version, 3)+1 {
		k.t.Fatalf("the growing directory has %d names in version %d: %v", len(grown), version, err)
	}
	want := changingTree(version)
	for name, content := range want {
		if strings.HasPrefix(name, "list/") {
			continue
		}
		if _, target, isLink := strings.Cut(content, "> "); isLink {
			content = want[target]
		}
		if got := k.read(name); got != content {
			k.t.Fatalf("%s has %.20q in version %d", name, got, version)
		}
	}
	for _, name := range []string{"target-" + stamp(version-1), "target-" + stamp(version+1), "marks/" + stamp(version+1)} {
		if _, err := os.Lstat(k.path(name)); !errors.Is(err, os.ErrNotExist) {
			k.t.Fatalf("%s in version %d: %v", name, version, err)
		}
	}
	if shown, err := observeListing(k.dir, 0); shown != version {
		k.t.Fatalf("the listing is of version %d, not %d: %v", shown, version, err)
	}
}

// inThreads runs work on count threads of their own, and returns a function that waits for them.
func inThreads(count int, work func()) (wait func()) {
	var group sync.WaitGroup
	for range count {
		group.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			work()
		})
	}
	return group.Wait
}
