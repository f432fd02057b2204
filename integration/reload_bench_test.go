package integration

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

// BenchmarkReload measures how long a takeover keeps a reader waiting, once every file
// of a tree has been visited. The reloads alternate between two different builds.
func BenchmarkReload(b *testing.B) {
	c := openCorpus(b)
	tree := c.tree(b, "day1")
	site := newPlainMirror(b)
	site.addImage("1", c.image(b, tree, "lzo"))
	builds := []string{filepath.Join(b.TempDir(), "deltafs"), binary}
	testenv.Check(b, build(builds[0], "CGO_ENABLED=0", "-ldflags=-X main.version=other"))
	m := mountSource(b, site.dir)
	idle := m.Status()
	time.Sleep(2 * time.Second) // The keeper sheds memory after one.
	idleKB := memoryKB(b, idle.PID, "VmRSS") + memoryKB(b, idle.KeeperPID, "VmRSS")
	names := fileNames(b, m.Dir)
	readAll(b).run(m.Dir)

	var results samples
	for round := range setting("ROUNDS", 9) {
		measure := func(row string, work func()) {
			results.add(row, "longest wait", longestUncachedRead(b, m.Dir, names, work))
		}
		measure("no takeover", func() { m.Status() })
		measure("a reload", func() { deltafs(b, "reload", m.Dir, "--binary", builds[round%2]) })
		measure("a kill", m.KillServer)
	}
	results.print(fmt.Sprintf("Taking over %d visited files", len(names)))
	fmt.Printf("  keeper and server idle in %d MB together\n", idleKB/1000)
}

// longestUncachedRead has four readers read past the page cache while work runs, so
// that each read needs the server.
func longestUncachedRead(b *testing.B, dir string, names []string, work func()) time.Duration {
	done := make(chan struct{})
	longest := make([]time.Duration, 4)
	var readers sync.WaitGroup
	for reader := range longest {
		readers.Go(func() {
			page := make([]byte, 4096)
			for i := reader; ; i += len(longest) {
				longest[reader] = max(longest[reader], timed(func() {
					if err := readUncached(filepath.Join(dir, names[i%len(names)]), page); err != nil {
						b.Error(err)
					}
				}))
				select {
				case <-done:
					return
				case <-time.After(time.Millisecond):
				}
			}
		})
	}
	work()
	close(done)
	readers.Wait()
	return slices.Max(longest)
}

func readUncached(path string, page []byte) error {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECT, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err = file.Read(page); errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
