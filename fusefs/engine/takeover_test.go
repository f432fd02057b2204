package engine

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
)

// observation looks at a mount and returns the version that it shows, which is at
// least floor if all is well.
type observation func(dir string, floor int) (int, error)

func observeFile(name string, repeats int) observation {
	return func(dir string, _ int) (int, error) {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			return 0, err
		}
		if len(data) != 6*repeats || !bytes.Equal(data, bytes.Repeat(data[:6], repeats)) {
			return 0, errors.New("a mixed file")
		}
		return strconv.Atoi(string(data[:6]))
	}
}

func observeListing(dir string, _ int) (int, error) {
	entries, err := os.ReadDir(filepath.Join(dir, "list"))
	if err != nil {
		return 0, err
	}
	if len(entries) != listedNames || entries[0].Name()[:6] != entries[listedNames-1].Name()[:6] {
		return 0, fmt.Errorf("a mixed listing of %d names", len(entries))
	}
	return strconv.Atoi(entries[0].Name()[:6])
}

// observeMark asks for the next version's mark, which the kernel may thus cache as
// missing, and for the mark of the floor, which only a later version lacks.
func observeMark(dir string, floor int) (int, error) {
	if _, err := os.Stat(filepath.Join(dir, "marks", stamp(floor+1))); err == nil {
		return floor + 1, nil
	}
	_, err := os.Stat(filepath.Join(dir, "marks", stamp(floor)))
	if errors.Is(err, fs.ErrNotExist) {
		version, err := observeFile("version", 1)(dir, floor)
		if err == nil && version <= floor {
			err = errors.New("the mark is still missing")
		}
		return version, err
	}
	return floor, err
}

// readUncached makes the kernel ask the server for the content.
func readUncached(f *os.File) (string, error) {
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
	data, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<30))
	return string(data), err
}

// watch checks the guarantees from several threads until its result is called.
func (k *keeper) watch() (stop func()) {
	held, stable := k.open("big"), k.ino("stable/file")
	first := k.read("big")
	checks := map[string]observation{
		"file": observeFile("version", 1), "deep file": observeFile("deep/er/version", 1), "link": observeFile("link", 1),
		"hard link": observeFile("hard/b", 1), "big file": observeFile("big", bigRepeats),
		"listing": observeListing, "missing name": observeMark,
		"open file": func(_ string, floor int) (int, error) {
			if data, err := readUncached(held); data != first {
				return 0, fmt.Errorf("other bytes: %w", err)
			}
			return floor, nil
		},
	}
	var newest atomic.Int64
	var stopped atomic.Bool
	wait := inThreads(3, func() {
		for !stopped.Load() {
			for name, observe := range checks {
				floor := newest.Load()
				version, err := observe(k.dir, int(floor))
				if err != nil || version < int(floor) {
					k.t.Errorf("the %s shows version %d after %d was seen: %v", name, version, floor, err)
					return
				}
				for floor < int64(version) && !newest.CompareAndSwap(floor, int64(version)) {
					floor = newest.Load()
				}
			}
		}
	})
	return func() {
		stopped.Store(true)
		if wait(); k.ino("stable/link") != stable {
			k.t.Error("an unchanged file got a new inode number")
		}
	}
}

func rounds(short, long int) int {
	if os.Getenv("DELTAFS_TEST_LONG") != "" {
		return long
	}
	return short
}

func TestReadersSeeOneStepThroughSwitches(t *testing.T) {
	k := newKeeper(t, "0")
	defer k.watch()()
	for version := 1; version <= rounds(30, 1000) && !t.Failed(); version++ {
		k.switchTo(version)
		k.expect(version)
	}
}

func TestReadersNoticeNoKillAtRandomMoments(t *testing.T) {
	k := newKeeper(t, "0")
	stop := k.watch()
	for kill := 0; kill < rounds(40, 1000) && !t.Failed(); kill++ {
		k.order("on")
		time.Sleep(rand.N(40 * time.Millisecond))
		if k.kill(); kill%4 == 0 { // While it takes over, too.
			k.spawn()
			time.Sleep(rand.N(10 * time.Millisecond))
			k.kill()
		}
		k.start()
	}
	k.switchTo(999_000)
	stop()
	k.expect(999_000)
}

// A switch with no readers sends two batches: the drain before the flip, and the settling after.
func TestKillInASwitchLeavesOneVersionWhole(t *testing.T) {
	for want, step := range []string{"drain", "settling"} {
		t.Run(step, func(t *testing.T) {
			k := newKeeper(t, "0")
			reached, batches := make(chan struct{}), 0
			k.tap = func() {
				if batches++; batches == want+1 {
					close(reached)
					<-t.Context().Done()
				}
			}
			k.restart()
			k.expect(0)
			stable := k.ino("stable/z")
			k.order("1")
			<-reached
			if got := k.restart(); got != strconv.Itoa(want) {
				t.Fatalf("the successor serves version %s", got)
			}
			k.switchTo(want) // This changes nothing, and waits for the settling.
			k.expect(want)
			k.switchTo(want + 1)
			if k.expect(want + 1); k.ino("stable/z") != stable {
				t.Error("an unchanged file got a new inode number")
			}
		})
	}
}

func TestSuccessorKnowsWhatTheKernelHasCached(t *testing.T) {
	k := newKeeper(t, "0")
	k.expect(0)
	stable, dir, changed := k.ino("stable/z"), k.ino("deep/er"), k.ino("version")
	for version := 1; version <= 3; version++ {
		k.restart()
		k.switchTo(version)
		k.expect(version)
	}
	if k.ino("stable/z") != stable || k.ino("deep/er") != dir || k.ino("version") == changed || k.ino("stable/link") != k.ino("stable/file") {
		t.Error("exactly the changed file must get a new inode number")
	}
}

func TestOldFilesDirectoriesAndListingsOutliveTheirServer(t *testing.T) {
	k := newKeeper(t, "0")
	file, removed, listing := k.open("big"), k.open("going-000000"), k.open("list")
	names, err := listing.Readdirnames(1)
	testenv.Check(t, err)
	for version := 1; version <= 2; version++ {
		k.switchTo(version)
		k.restart()
		k.expect(version)
	}
	if data, err := readUncached(file); data != changingTree(0)["big"] {
		t.Errorf("the open file reads %.20q, %v", data, err)
	}
	if data, err := os.ReadFile(fmt.Sprintf("/proc/self/fd/%d/sub/file", removed.Fd())); string(data) != stamp(0) {
		t.Errorf("the removed directory's file reads %q, %v", data, err)
	}
	rest, err := listing.Readdirnames(0)
	if names = append(names, rest...); len(slices.Compact(names)) != listedNames || !strings.HasPrefix(names[listedNames-1], stamp(0)) {
		t.Errorf("the listing has %d names: %v", len(names), err)
	}
}

func TestOldGenerationGoesThoughItsForgetWasLost(t *testing.T) {
	t.Parallel()
	k := newKeeper(t, "0")
	file := k.open("big")
	k.switchTo(1)
	k.kill()
	// Each count is now what a kill between reading a forget and acting on it would leave.
	for index := range k.state.recordsUsed.Load() {
		r, err := k.state.record(index)
		testenv.Check(t, err)
		r.lookups++
	}
	k.start()
	testenv.Check(t, file.Close())
	k.awaitRelease("0")
}

func TestLostOldGenerationFailsOnlyItsOwnFiles(t *testing.T) {
	k := newKeeper(t, "0")
	file := k.open("big")
	k.switchTo(1)
	k.kill()
	k.spawn("LOST=1")
	if k.output.Scan(); !strings.Contains(k.output.Text(), "no such generation") {
		t.Errorf("without the current generation: %s", k.output.Text())
	}
	k.restart("LOST=0")
	k.expect(1)
	if _, err := readUncached(file); !errors.Is(err, unix.EIO) {
		t.Errorf("reading the lost file: %v", err)
	}
	if k.restart(); k.read("version") != stamp(1) {
		t.Error("the version went back")
	}
	if data, err := readUncached(file); data != changingTree(0)["big"] {
		t.Errorf("once it opens again, the file reads %.20q, %v", data, err)
	}
}

func TestRequestThatKillsEveryServerFailsInTheEnd(t *testing.T) {
	k := newKeeper(t, "0")
	k.restart("FATAL_READS=1")
	file, err := os.OpenFile(k.path("version"), os.O_RDONLY|unix.O_DIRECT, 0)
	testenv.Check(t, err)
	defer file.Close()
	wait := inThreads(1, func() { _, err = file.Read(make([]byte, 8)) })
	_ = k.server.Wait()
	for i := range k.state.slotsUsed.Load() {
		k.state.slots[i].replays = maxReplays - 1
	}
	k.spawn("FATAL_READS=1")
	_ = k.server.Wait()
	k.start("FATAL_READS=1")
	if wait(); !errors.Is(err, unix.EIO) {
		t.Errorf("got %v", err)
	}
}

func TestClosingEndsANotificationThatWaitsForADeadServer(t *testing.T) {
	testenv.NeedMounts(t)
	conn, err := Connect(t.TempDir(), MountOptions{})
	testenv.Check(t, err)
	defer func() { _ = unix.Unmount(conn.dir, unix.MNT_FORCE|unix.MNT_DETACH) }()
	k := &keeper{Conn: conn, t: t, first: "0"}
	k.start()
	k.read("version")
	k.kill()
	wait := inThreads(1, func() { _, err = os.Stat(k.path("deep")) })
	for pending := 0; pending == 0; {
		pending, _ = unix.Poll([]unix.PollFd{{Fd: int32(k.device()), Events: unix.POLLIN}}, -1)
	}
	lent, lendErr := k.Lend()
	testenv.Check(t, lendErr)
	batch := invalidation{kind: dropName, id: rootIndex, name: "version"}.appendTo(newBatch(nil))
	native.PutUint64(batch, uint64(len(batch)-batchHeaderSize))
	_, writeErr := lent[connFiles].Write(batch)
	testenv.Check(t, writeErr)
	closeAll(lent)
	k.Close()
	if wait(); !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ECONNABORTED) {
		t.Errorf("the reader got %v", err)
	}
}

func TestStateOfAnotherVersionIsRefused(t *testing.T) {
	k := newKeeper(t, "0")
	k.state.version++
	lent, err := k.Lend()
	testenv.Check(t, err)
	if _, err := Inherit(lent); err == nil || !strings.Contains(err.Error(), "has version 2") {
		t.Errorf("got %v", err)
	}
	k.expect(0)
}

// The header may grow within its room. Whoever changes another of these must raise
// stateVersion, and keep reading the old layout if mounts are to outlive the upgrade.
func TestLayoutOfTheSharedState(t *testing.T) {
	if unsafe.Sizeof(uintptr(0)) != 8 {
		t.Skip("the offsets are those of 64-bit machines")
	}
	var r record
	got := []uintptr{
		unsafe.Sizeof(header{}), unsafe.Sizeof(slot{}), unsafe.Sizeof(r),
		unsafe.Offsetof(r.staged), unsafe.Offsetof(r.attr), unsafe.Offsetof(r.attr.Size), unsafe.Offsetof(r.base), unsafe.Offsetof(r.lookups),
	}
	if want := []uintptr{49264, 512, 128, 40, 56, 24, 104, 120}; stateVersion != 1 || !slices.Equal(got, want) {
		t.Errorf("version %d has the layout %d, and version 1 had %d", stateVersion, got, want)
	}
}

// BenchmarkTakeover reports how long a successor needs before it answers.
func BenchmarkTakeover(b *testing.B) {
	k := newKeeper(b, "wide125000")
	testenv.Run(b, "find", k.dir, "-size", "+100G")
	var total time.Duration
	for b.Loop() {
		k.restart()
		total += k.took
	}
	b.ReportMetric(total.Seconds()*1000/float64(b.N), "ms/takeover")
}
