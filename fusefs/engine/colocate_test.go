package engine

import (
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
	"github.com/deltafs/deltafs/snapshot"
)

// unusualThreads counts the threads of this process that have the idle policy, or fewer processors.
func unusualThreads(t *testing.T) (count int) {
	threads, err := os.ReadDir("/proc/self/task")
	testenv.Check(t, err)
	for _, entry := range threads {
		thread, _ := strconv.Atoi(entry.Name())
		if isUnusual(thread) {
			count++
		}
	}
	return count
}

func isUnusual(thread int) bool {
	var cpus unix.CPUSet
	attr, err := unix.SchedGetAttr(thread, 0)
	return err == nil && unix.SchedGetaffinity(thread, &cpus) == nil && (attr.Policy != unix.SCHED_NORMAL || cpus.Count() < runtime.NumCPU())
}

// watched is a tree that calls a function for each question about extended attributes.
type watched struct {
	snapshot.Snapshot
	asked func()
}

func (w watched) Xattrs(snapshot.Node) ([]snapshot.Xattr, error) {
	w.asked()
	return nil, nil
}

// askUntil sends quick requests from one thread until seen has a value.
func askUntil(t *testing.T, runnable int, asked func(), seen <-chan struct{}) {
	usual := maxRunnable
	maxRunnable = runnable
	t.Cleanup(func() { maxRunnable = usual })
	m := serveStepped(t, watched{memtree.New(files{"file": ""}), asked})
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if _, ok := ownScheduling(); !ok {
		testenv.Missing(t, "CAP_SYS_NICE or a second processor")
	}
	for deadline := time.After(time.Minute); ; {
		_, err := unix.Listxattr(filepath.Join(m.dir, "file"), nil)
		testenv.Check(t, err)
		select {
		case <-seen:
			return
		case <-deadline:
			t.Fatal("no worker came to the caller's processor")
		default:
		}
	}
}

func TestColocatedWorkerLeavesNoThreadBehindAtItsPriority(t *testing.T) {
	seen := make(chan struct{}, 1)
	askUntil(t, math.MaxInt, func() {
		if isUnusual(0) {
			wake(seen)
		}
	}, seen)
	testenv.Eventually(t, "all threads to be as before", func() bool { return unusualThreads(t) == 0 })
}

func TestColocatedWorkerThatIsHeldUpGetsItsPriorityBack(t *testing.T) {
	freed := make(chan struct{}, 1)
	askUntil(t, math.MaxInt, func() {
		if isUnusual(0) {
			testenv.Eventually(t, "the worker to be freed", func() bool { return !isUnusual(0) })
			wake(freed)
		}
	}, freed)
}

func TestNoWorkerIsColocatedOnABusyMachine(t *testing.T) {
	var requests atomic.Int64
	enough := make(chan struct{}, 1)
	askUntil(t, 0, func() {
		if isUnusual(0) {
			t.Error("the worker has left its usual scheduling")
			wake(enough)
		}
		if requests.Add(1) > 4*requestsPerLook {
			wake(enough)
		}
	}, enough)
}
