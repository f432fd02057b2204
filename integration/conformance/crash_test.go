package conformance

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// disk is an ext4 filesystem on a loop device, set up to keep no promise beyond fsync.
type disk struct{ image, dir string }

func mountDisk(t *testing.T, image string) disk {
	d := disk{image, t.TempDir()}
	testenv.Run(t, "mount", "-o", "loop,data=writeback,noauto_da_alloc", image, d.dir)
	t.Cleanup(func() { _ = syscall.Unmount(d.dir, syscall.MNT_DETACH) })
	return d
}

// diskWith returns a disk that durably holds a copy of dir as "data".
func diskWith(t *testing.T, dir string) disk {
	image := filepath.Join(t.TempDir(), "disk")
	testenv.Run(t, "mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0", image, "32M")
	d := mountDisk(t, image)
	testenv.Run(t, "cp", "-a", dir, d.data())
	testenv.Run(t, "sync", "-f", d.dir)
	return d
}

func (d disk) data() string { return filepath.Join(d.dir, "data") }

// afterPowerCut returns a copy of what has reached the device. It first commits the
// journal, which is the worst case: every new name is there, and no unsynced content.
func (d disk) afterPowerCut(t *testing.T) disk {
	f, err := os.CreateTemp(d.dir, "commit")
	testenv.Check(t, err)
	defer f.Close()
	testenv.Check(t, f.Sync())
	image := filepath.Join(t.TempDir(), "disk")
	testenv.Run(t, "cp", "--sparse=always", d.image, image)
	return mountDisk(t, image)
}

// crashAtEachStep kills a command, which changes a copy of dir, before each of its
// steps and after the last. It checks the copy as the kill leaves it, and as a power cut
// would. The short form takes one step, which the trial's name decides.
func (c *trial) crashAtEachStep(dir string, start func(c *trial, dir string) *exec.Cmd, check func(c *trial, dir string)) {
	steps := StepThrough(c, start(c, CopyOfDir(c, dir)), func(int) {})
	if steps < 2 {
		c.Fatalf("the command took %d steps", steps)
	}
	first, last := 1, steps+1
	if !Long() {
		first = 1 + rand.New(rand.NewPCG(uint64(len(c.Name())), 0)).IntN(last)
		last = first
	}
	for fatal := first; fatal <= last; fatal++ {
		c.Run(fmt.Sprintf("step %d of %d", fatal, steps), func(t *testing.T) {
			c, d := c.within(t), diskWith(t, dir)
			cmd := start(c, d.data())
			StepThrough(c, cmd, func(step int) {
				if step == fatal {
					_ = cmd.Process.Kill()
				}
			})
			cut := d.afterPowerCut(t)
			check(c, d.data())
			check(c, cut.data())
		})
	}
}

func crashTheClient(c *trial) {
	// Two versions are here, so that the update also removes one.
	c.offer(LastVersion - 2)
	seed := c.fill(c.client())
	c.offer(LastVersion - 1)
	c.catchUp(seed, LastVersion-1)
	seed.Unmount()
	c.crashAtEachStep(seed.Cache, func(c *trial, cache string) *exec.Cmd {
		c.offer(LastVersion)
		return Command(c, Binary, "sync", c.server.URL, "--cache", cache, "--keyring", c.Keyring, fmt.Sprint("--lazy=", c.lazy))
	}, func(c *trial, cache string) {
		m := c.client()
		m.Cache = cache
		c.expectRecovery(m)
		m.Unmount()
	})
}

// expectRecovery mounts a cache whose update to the last version was cut short.
func (c *trial) expectRecovery(m *Mount) {
	c.Helper()
	c.server.Set(mirror.Faults{Offline: true})
	m.Start()
	if status := c.status(m); status.Complete {
		c.expectWhole(m)
	} else if !c.fetchesLate() || status.Version != fmt.Sprint(LastVersion) {
		c.Fatalf("after the crash the status is %+v", status)
	}
	c.server.Set(mirror.Faults{})
	c.catchUp(m, LastVersion)
}

func crashThePublisher(c *trial) {
	c.crashAtEachStep(c.Mirrors[LastVersion-1], func(c *trial, root string) *exec.Cmd {
		return Command(c, Binary, c.PublishArgs(LastVersion, root)...)
	}, (*trial).expectValidMirror)
}

// expectValidMirror checks a mirror whose last publication was cut short.
func (c *trial) expectValidMirror(root string) {
	c.Helper()
	c.offerDir(root)
	m := c.client()
	result := Try(c, m.Args()...)
	if result.Code != 0 && (c.OutOfStep == "" || !strings.Contains(result.Stderr, c.OutOfStep)) {
		c.Fatalf("mounting: %+v", result)
	}
	if result.Code == 0 && (c.OutOfStep == "" || !c.lazy) && c.expectWhole(m) < LastVersion-1 {
		c.Fatal("the mirror went back")
	}
	if Deltafs(c, c.PublishArgs(LastVersion, root)...); result.Code != 0 {
		m.Start()
	}
	c.catchUp(m, LastVersion)
}
