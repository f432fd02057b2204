package harness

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
)

const (
	listedNames = 60
	bigRepeats  = 50_000
)

func Stamp(version int) string { return fmt.Sprintf("%06d", version) }

// ChangingTree differs from the version before in every way that a cache could hide.
// All mtimes are equal, and so are the sizes of the files that stay.
func ChangingTree(version int) Files {
	v := Stamp(version)
	tree := Files{
		"version": v, "deep/er/version": v, "big": strings.Repeat(v, bigRepeats), "stable/dir/file": "stable",
		"stable/dir/version": v, "link": SymlinkTo + "target-" + v, "target-" + v: v, "marks/" + v: "",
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

// Witness is memory that the test and its readers share.
type Witness struct {
	// newest is the latest version that any process has seen.
	newest atomic.Int64
	stop   atomic.Bool
}

func openWitness(path string) (*Witness, error) {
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
	return (*Witness)(unsafe.Pointer(&page[0])), nil
}

func (w *Witness) Saw(version int64) {
	for known := w.newest.Load(); known < version && !w.newest.CompareAndSwap(known, version); {
		known = w.newest.Load()
	}
}

// Observation looks at a mount and returns the version that it shows, which is at
// least floor if all is well.
type Observation func(dir string, floor int64) (int64, error)

func observeFile(name string, repeats int) Observation {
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
	if _, err := os.Stat(filepath.Join(dir, "marks", Stamp(int(floor+1)))); err == nil {
		return floor + 1, nil
	}
	_, err := os.Stat(filepath.Join(dir, "marks", Stamp(int(floor))))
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

func init() { Roles["switch-reader"] = switchReader }

// switchReader reads until told to stop. Its arguments are the witness, the mount and
// a bind mount of stable/dir.
func switchReader(args []string) int {
	w, err := openWitness(args[0])
	if err == nil {
		err = readThroughSwitches(w, args[1], args[2])
	}
	return ExitStatus(err)
}

func readThroughSwitches(w *Witness, dir, bound string) error {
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
		observe   Observation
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
			w.Saw(version)
		}
	}
	read, err := io.ReadAll(held)
	if cwd, _ := syscall.Getwd(); err != nil || !bytes.Equal(read, first) || !bytes.Equal(mapped, first) || cwd != filepath.Join(dir, "stable/dir") {
		return fmt.Errorf("the open file, its mapping or the working directory (%q) changed: %w", cwd, err)
	}
	return nil
}

// Readers are processes that check a mount, and their witness.
type Readers struct {
	*Witness
	path    string
	running []*exec.Cmd
}

// StartReaders starts some that follow each switch. The function stops all, and checks their verdicts.
func StartReaders(t *testing.T, m *Mount, count int) (*Readers, func()) {
	r, bound := &Readers{path: filepath.Join(t.TempDir(), "witness")}, t.TempDir()
	var err error
	r.Witness, err = openWitness(r.path)
	testenv.Check(t, err)
	testenv.Check(t, syscall.Mount(m.Path("stable/dir"), bound, "", syscall.MS_BIND, ""))
	t.Cleanup(func() { _ = syscall.Unmount(bound, syscall.MNT_DETACH) })
	for range count {
		r.start(t, RoleCommand(t, "switch-reader", r.path, m.Dir, bound))
	}
	return r, func() {
		r.stop.Store(true)
		for _, reader := range r.running {
			if err := reader.Wait(); err != nil {
				t.Errorf("reader: %v: %s", err, reader.Stderr)
			}
		}
	}
}

func (r *Readers) start(t *testing.T, reader *exec.Cmd) {
	reader.Stderr = new(bytes.Buffer)
	ready, err := reader.StdoutPipe()
	testenv.Check(t, errors.Join(err, reader.Start()))
	_, _ = ready.Read(make([]byte, 16))
	r.running = append(r.running, reader)
}

func InodeOf(t *testing.T, path string) uint64 {
	t.Helper()
	var st syscall.Stat_t
	testenv.Check(t, syscall.Lstat(path, &st))
	return st.Ino
}

func MemoryKB(t testing.TB, pid int, field string) (kb int) {
	_, rest, _ := strings.Cut(string(testenv.ReadFile(t, fmt.Sprintf("/proc/%d/status", pid))), field+":")
	_, err := fmt.Sscan(rest, &kb)
	testenv.Check(t, err)
	return kb
}
