package conformance

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// No page of the held file is read until its generation has left the cache, and its server has died.
func keepOpenFiles(c *trial) {
	m := c.fill(c.client())
	path, want := c.fileOf(1, BlobsOfVersion(1)[10])
	holder := RoleCommand(c, "hold-file", m.Path(path))
	proceed, err := holder.StdinPipe()
	testenv.Check(c, err)
	output, err := holder.StdoutPipe()
	testenv.Check(c, err)
	testenv.Check(c, holder.Start())
	_, err = output.Read(make([]byte, 1))
	testenv.Check(c, err)
	for _, version := range []int{2, 3, LastVersion} {
		c.offer(version)
		c.catchUp(m, version)
		if version >= 3 { // The second successor finds what the first has left of the generation.
			m.KillServer()
		}
	}
	testenv.Check(c, proceed.Close())
	got, _ := io.ReadAll(output)
	if err := holder.Wait(); err != nil || !bytes.Equal(got, bytes.Repeat(want, 2)) {
		c.Errorf("the holder read %d other bytes: %v", len(got), err)
	}
}

func init() {
	Roles["hold-file"] = func(args []string) int { return ExitStatus(holdFile(args[0])) }
	Roles["cat"] = func(args []string) int {
		file, err := os.Open(args[0])
		if err == nil {
			_, err = io.Copy(os.Stdout, file)
		}
		return ExitStatus(err)
	}
}

// holdFile opens and maps a file, and prints a line. When its input ends, it prints
// the mapping and then the file.
func holdFile(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	mapped, err := syscall.Mmap(int(file.Fd()), 0, int(info.Size()), syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		return err
	}
	fmt.Println()
	_, _ = io.Copy(io.Discard, os.Stdin)
	_, err = io.Copy(os.Stdout, io.MultiReader(bytes.NewBuffer(bytes.Clone(mapped)), file))
	return err
}

func serveParallelReaders(c *trial) {
	m := c.client()
	m.Start()
	c.server.Set(mirror.Faults{Latency: 20 * time.Millisecond})
	var readers sync.WaitGroup
	for _, blob := range BlobsOfVersion(1) {
		path, want := c.fileOf(1, blob)
		for range 3 {
			readers.Go(func() {
				if got, err := os.ReadFile(m.Path(path)); !bytes.Equal(got, want) {
					c.Errorf("%s gave %d other bytes: %v", path, len(got), err)
				}
			})
		}
	}
	readers.Wait()
	c.expectFetchedUnder(1.4, "reading everything three times at once")
}

func letAWaitingReaderDie(c *trial) {
	m := c.client()
	m.Start()
	path, want := c.fileOf(1, BlobsOfVersion(1)[ConformanceBlobs/2])
	LengthOf(c, m.Path(path))
	asked, release := c.holdAnswers()
	defer release()
	if !c.fetchesLate() {
		// No reader waits for the network here, even while a sync does.
		update := Command(c, Binary, "sync", m.Dir)
		testenv.Check(c, update.Start())
		<-asked
		c.expect(m, 1)
		testenv.Check(c, update.Process.Signal(os.Interrupt))
		if err := update.Wait(); err == nil {
			c.Error("the interrupted sync reports success")
		}
		return
	}
	victim := Command(c, "cat", m.Path(path))
	testenv.Check(c, victim.Start())
	<-asked
	var read bytes.Buffer
	bystander := RoleCommand(c, "cat", m.Path(path))
	bystander.Stdout = &read
	testenv.Check(c, bystander.Start())
	for range 10 {
		// Go handles this signal, so it interrupts a call without ending the process.
		testenv.Check(c, bystander.Process.Signal(syscall.SIGURG))
		time.Sleep(20 * time.Millisecond)
	}
	testenv.Check(c, victim.Process.Kill())
	_ = victim.Wait()
	if reason := c.status(m).LastError; reason != "" {
		c.Fatalf("the killed reader left only when its fetch failed: %s", reason)
	}
	release()
	if err := bystander.Wait(); err != nil || !bytes.Equal(read.Bytes(), want) {
		c.Fatalf("the other reader got %d bytes, %v", read.Len(), err)
	}
}

// holdAnswers keeps the server silent until release is called. asked closes at the first request.
func (c *trial) holdAnswers() (asked <-chan struct{}, release func()) {
	first, answer := make(chan struct{}), make(chan struct{})
	noteAsked := sync.OnceFunc(func() { close(first) })
	c.server.Set(mirror.Faults{Before: func(mirror.Request) { noteAsked(); <-answer }})
	return first, sync.OnceFunc(func() { close(answer) })
}

func countBlocks(c *trial) {
	m := c.client()
	m.Start()
	var onDisk, mounted int64
	_, err := fmt.Sscan(testenv.Run(c, "du", "-sb", c.Trees[1]), &onDisk)
	testenv.Check(c, err)
	_, err = fmt.Sscan(testenv.Run(c, "du", "-s", "-B1", m.Dir), &mounted)
	testenv.Check(c, err)
	var size, available, inodes int64
	_, err = fmt.Sscanf(testenv.Run(c, "sh", "-c", `df -B1 --output=size,avail,iused "$0" | tail -n 1`, m.Dir), "%d %d %d", &size, &available, &inodes)
	testenv.Check(c, err)
	near := func(n int64) bool { return n > onDisk*8/10 && n < onDisk*12/10 }
	if !near(mounted) || !near(size) || available != 0 || inodes < ConformanceBlobs {
		c.Errorf("for a tree of %d bytes, du gives %d; df gives %d, %d free and %d inodes", onDisk, mounted, size, available, inodes)
	}
	if c.fetchesLate() {
		c.expectFetchedUnder(0.4, "du")
	}
}

func startAsFromFstab(c *trial) {
	m, helper := c.client(), filepath.Join(c.TempDir(), "mount.deltafs")
	testenv.Check(c, os.Symlink(Binary, helper))
	options := fmt.Sprintf("rw,noatime,_netdev,nofail,keyring=%s,cache=%s,lazy=%t", c.Keyring, m.Cache, c.lazy)
	testenv.Run(c, "sh", "-c", `exec env -i "$@" <&- >&- 2>&-`, "sh", helper, m.Source, m.Dir, "-o", options)
	c.expect(m, 1)
	c.offer(2)
	c.catchUp(m, 2)
}

func shareTheCache(c *trial) {
	m := c.fill(c.client())
	c.offer(2)
	second := c.client()
	second.Cache = m.Cache
	Fails(c, "in use by another", append([]string{"sync", second.Source, "--cache", m.Cache}, second.Flags...)...)
	second.Start()
	c.catchUp(m, 2)
	m.Unmount()
	c.expect(second, 2)
}

// A file is open, and an update waits for the mirror.
func detachOnSIGTERM(c *trial) {
	m := c.fill(c.client())
	path, _ := c.fileOf(1, BlobsOfVersion(1)[0])
	open, err := os.Open(m.Path(path))
	testenv.Check(c, err)
	defer open.Close()
	pid := c.status(m).PID
	c.offer(2)
	asked, release := c.holdAnswers()
	defer release()
	update := Command(c, Binary, "sync", m.Dir)
	testenv.Check(c, update.Start())
	<-asked
	testenv.Check(c, syscall.Kill(pid, syscall.SIGTERM))
	if err := update.Wait(); err == nil {
		c.Error("the sync reports success")
	}
	testenv.Eventually(c, "the mount to go", func() bool {
		left, err := os.ReadDir(m.Dir)
		return err == nil && len(left) == 0
	})
	_ = open.Close()
	testenv.Eventually(c, "the daemon to end", func() bool { return !Running(pid) })
	release()
	m.Start()
	c.catchUp(m, 2)
}
