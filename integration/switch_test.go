package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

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
		"version": v, "deep/er/version": v, "big": strings.Repeat(v, bigRepeats), "stable/dir/file": "stable",
		"stable/dir/version": v, "link": symlinkTo + "target-" + v, "target-" + v: v, "marks/" + v: "",
	}
	if version%2 == 0 {
		tree["shape"] = v
	} else {
		tree["shape/inside"] = v
	}
	for i := range listedNames {
		tree[fmt.Sprintf("list/%s-%s-%d", v, strings.Repeat("n", 200), i)] = ""
	}
	return tree
}

// witness is memory that the test and its readers share.
type witness struct {
	// newest is the latest version that any process has seen.
	newest atomic.Int64
	stop   atomic.Bool
}

func openWitness(path string) (*witness, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if err := f.Truncate(4096); err != nil {
		return nil, err
	}
	page, err := syscall.Mmap(int(f.Fd()), 0, 4096, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	return (*witness)(unsafe.Pointer(&page[0])), nil
}

func (w *witness) saw(version int64) {
	for known := w.newest.Load(); known < version && !w.newest.CompareAndSwap(known, version); {
		known = w.newest.Load()
	}
}

// observation looks at a mount and returns the version that it shows, which is at
// least floor if all is well.
type observation func(dir string, floor int64) (int64, error)

func observeFile(name string, repeats int) observation {
	return func(dir string, _ int64) (int64, error) {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			return 0, err
		}
		if len(data) != 6*repeats || !bytes.Equal(data, bytes.Repeat(data[:6], repeats)) {
			return 0, errors.New("a mixed file")
		}
		return strconv.ParseInt(string(data[:6]), 10, 64)
	}
}

func observeListing(dir string, _ int64) (int64, error) {
	entries, err := os.ReadDir(filepath.Join(dir, "list"))
	if err != nil {
		return 0, err
	}
	if len(entries) != listedNames || entries[0].Name()[:6] != entries[listedNames-1].Name()[:6] {
		return 0, fmt.Errorf("a mixed listing of %d names", len(entries))
	}
	return strconv.ParseInt(entries[0].Name()[:6], 10, 64)
}

// observeMark asks for the next version's mark, which the kernel thus caches as
// missing, and for the mark of the floor, which only a later version lacks.
func observeMark(dir string, floor int64) (int64, error) {
	if _, err := os.Stat(filepath.Join(dir, "marks", stamp(int(floor+1)))); err == nil {
		return floor + 1, nil
	}
	_, err := os.Stat(filepath.Join(dir, "marks", stamp(int(floor))))
	if errors.Is(err, fs.ErrNotExist) {
		version, err := observeFile("version", 1)(dir, floor)
		if err == nil && version <= floor {
			err = errors.New("the mark is still missing")
		}
		return version, err
	}
	return floor, err
}

func observeShape(dir string, floor int64) (int64, error) {
	info, err := os.Lstat(filepath.Join(dir, "shape"))
	if err != nil || info.IsDir() == (floor%2 == 1) {
		return floor, err
	}
	return floor + 1, nil
}

func init() { roles["switch-reader"] = switchReader }

// switchReader reads until told to stop. Its arguments are the witness, the mount and
// a bind mount of stable/dir.
func switchReader(args []string) int {
	w, err := openWitness(args[0])
	if err == nil {
		err = readThroughSwitches(w, args[1], args[2])
	}
	return exitStatus(err)
}

func readThroughSwitches(w *witness, dir, bound string) error {
	debug.SetGCPercent(-1) // A collection during a fault on the mapping would only add noise.
	debug.SetMemoryLimit(256 << 20)
	held, err := os.Open(filepath.Join(dir, "big"))
	if err != nil {
		return err
	}
	defer held.Close()
	mapped, err := syscall.Mmap(int(held.Fd()), 0, 6*bigRepeats, syscall.PROT_READ, syscall.MAP_SHARED)
	if err := errors.Join(err, os.Chdir(filepath.Join(dir, "stable/dir"))); err != nil {
		return err
	}
	first := bytes.Repeat(mapped[:6], bigRepeats)
	checks := []struct {
		name, dir string
		observe   observation
	}{
		{"file", dir, observeFile("version", 1)}, {"listing", dir, observeListing},
		{"deep file", dir, observeFile("deep/er/version", 1)}, {"link", dir, observeFile("link", 1)},
		{"missing name", dir, observeMark}, {"big file", dir, observeFile("big", bigRepeats)},
		{"type", dir, observeShape}, {"working directory", ".", observeFile("version", 1)},
		{"bind mount", bound, observeFile("version", 1)},
	}
	fmt.Println("ready")
	for ; !w.stop.Load(); time.Sleep(3 * time.Millisecond) {
		for _, check := range checks {
			floor := w.newest.Load()
			version, err := check.observe(check.dir, floor)
			if err != nil || version < floor {
				return fmt.Errorf("%s shows version %d after %d was seen: %w", check.name, version, floor, err)
			}
			w.saw(version)
		}
	}
	read, err := io.ReadAll(held)
	if cwd, _ := syscall.Getwd(); err != nil || !bytes.Equal(read, first) || !bytes.Equal(mapped, first) || cwd != filepath.Join(dir, "stable/dir") {
		return fmt.Errorf("the open file, its mapping or the working directory (%q) changed: %w", cwd, err)
	}
	return nil
}

// startReaders returns a function that stops the readers and checks their verdicts.
func startReaders(t *testing.T, m *mount, count int) (*witness, func()) {
	path, bound := filepath.Join(t.TempDir(), "witness"), t.TempDir()
	w, err := openWitness(path)
	testenv.Check(t, err)
	testenv.Check(t, syscall.Mount(m.Path("stable/dir"), bound, "", syscall.MS_BIND, ""))
	t.Cleanup(func() { _ = syscall.Unmount(bound, syscall.MNT_DETACH) })
	var readers []*exec.Cmd
	for range count {
		reader := roleCommand(t, "switch-reader", path, m.Dir, bound)
		reader.Stderr = new(bytes.Buffer)
		ready, err := reader.StdoutPipe()
		testenv.Check(t, errors.Join(err, reader.Start()))
		_, _ = ready.Read(make([]byte, 16))
		readers = append(readers, reader)
	}
	return w, func() {
		w.stop.Store(true)
		for _, reader := range readers {
			if err := reader.Wait(); err != nil {
				t.Errorf("reader: %v: %s", err, reader.Stderr)
			}
		}
	}
}

func inodeOf(t *testing.T, path string) uint64 {
	t.Helper()
	var st syscall.Stat_t
	testenv.Check(t, syscall.Lstat(path, &st))
	return st.Ino
}

func TestReadersSeeOneStepThroughAHundredSwitches(t *testing.T) {
	site := newPlainMirror(t)
	add := func(version int) { site.add(stamp(version), writeTree(t, changingTree(version))) }
	add(0)
	switchUnderReaders(t, mountSource(t, site.dir, "--rebuild", "never"), 100, add)
}

// An RPM repository cannot hold the tree; it is served as dsync's and speedupdate's are.
func TestReadersSeeOneStepInEachFormat(t *testing.T) {
	switches := 4
	if long() {
		switches = 100
	}
	for _, format := range []string{"squashdelta", "slicesync", "dsync", "speedupdate"} {
		for _, lazy := range []string{"--lazy=false", "--lazy"} {
			t.Run(format+lazy, func(t *testing.T) {
				var m *mount
				site := mirror.New(t, t.TempDir())
				publish := func(version int) {
					if m != nil {
						deltafs(t, "prefetch", m.Dir) // Some of these mirrors hold only one version.
					}
					deltafs(t, "publish", writeTree(t, changingTree(version)), site.Dir, "--format", format, "--name", "tree", "--version", stamp(version), "--keep", "2")
				}
				publish(0)
				m = mountSource(t, site.URL, "--no-verify", lazy)
				switchUnderReaders(t, m, switches, publish)
			})
		}
	}
}

// switchUnderReaders takes a mount of changingTree(0) through the versions that publish adds.
func switchUnderReaders(t *testing.T, m *mount, switches int, publish func(version int)) {
	stable := inodeOf(t, m.Path("stable/dir/file"))
	w, stopReaders := startReaders(t, m, 3)
	for version := 1; version <= switches; version++ {
		publish(version)
		before := inodeOf(t, m.Path("version"))
		m.Sync()
		w.saw(int64(version))
		if m.Read("version") != stamp(version) || inodeOf(t, m.Path("version")) == before {
			t.Fatalf("sync returned before version %d showed, in a new inode", version)
		}
	}
	stopReaders()
	if inodeOf(t, m.Path("stable/dir/file")) != stable {
		t.Error("an unchanged file got a new inode number")
	}
	eventually(t, "old generations to be removed", func() bool {
		generations, _ := filepath.Glob(filepath.Join(m.Cache, "deltafs/*/generations/*"))
		return len(generations) == 2
	})
}

// usage is what a daemon and its cache take up.
type usage struct{ memoryKB, descriptors, diskKB int }

func usageOf(t *testing.T, m *mount) (u usage) {
	pid := m.Status().PID
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	testenv.Check(t, err)
	disk, _ := exec.Command("du", "-sk", m.Cache).Output() // A generation may vanish under it.
	_, err = fmt.Sscan(string(disk), &u.diskKB)
	testenv.Check(t, err)
	u.memoryKB, u.descriptors = memoryKB(t, pid, "RssAnon"), len(descriptors)
	return u
}

func memoryKB(t testing.TB, pid int, field string) (kb int) {
	_, rest, _ := strings.Cut(string(testenv.ReadFile(t, fmt.Sprintf("/proc/%d/status", pid))), field+":")
	_, err := fmt.Sscan(rest, &kb)
	testenv.Check(t, err)
	return kb
}

func TestSoakUnderReadersAndAFlakyMirror(t *testing.T) {
	switches := 7
	if long() {
		switches = 500
	}
	faults := []mirror.Faults{
		{}, {CutAfter: 300, Times: 2}, {Status: 503, Times: 1}, {Corrupt: true, Times: 1, Match: "*.sqdelta"},
		{HTML: true, Times: 1}, {IgnoreRange: true}, {Offline: true, Times: 1},
	}
	site := mirror.New(t, t.TempDir())
	publish := func(version int) {
		deltafs(t, "publish", writeTree(t, changingTree(version)), site.Dir, "--format", "squashdelta", "--name", "soak", "--version", stamp(version), "--keep", "2")
	}
	publish(0)
	m := mountSource(t, site.URL, "--no-verify")
	_, stopReaders := startReaders(t, m, 2)
	var settled usage
	for version := 1; version <= switches; version++ {
		publish(version)
		site.Set(faults[version%len(faults)])
		eventually(t, "a sync to succeed", func() bool { return try(t, "sync", m.Dir).Code == 0 })
		if m.ExpectVersion(stamp(version)); version == switches/2 {
			settled = usageOf(t, m)
		}
		if version%50 == 0 {
			t.Logf("after %d switches: %+v", version, usageOf(t, m))
		}
	}
	final := usageOf(t, m)
	stopReaders()
	if final.descriptors > settled.descriptors+8 || final.diskKB > 2*settled.diskKB || long() && final.memoryKB > settled.memoryKB*3/2 {
		t.Errorf("usage grew from %+v to %+v", settled, final)
	}
}
