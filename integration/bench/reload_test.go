package bench

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// BenchmarkReload measures how long a takeover keeps a reader waiting, once every file
// of a tree has been visited. The reloads alternate between two different builds.
func BenchmarkReload(b *testing.B) {
	c := openCorpus(b)
	tree := c.tree(b, "day1")
	site := NewPlainMirror(b)
	site.AddImage("1", c.image(b, tree, "lzo"))
	builds := []string{filepath.Join(b.TempDir(), "deltafs"), Binary}
	testenv.Check(b, Build(builds[0], "CGO_ENABLED=0", "-ldflags=-X main.version=other"))
	m := MountSource(b, site.Dir)
	idle := m.Status()
	time.Sleep(2 * time.Second) // The keeper sheds memory after one.
	idleKB := MemoryKB(b, idle.PID, "VmRSS") + MemoryKB(b, idle.KeeperPID, "VmRSS")
	names := fileNames(b, m.Dir)
	readAll(b).run(m.Dir)

	read := func(i int) {
		if err := readUncached(filepath.Join(m.Dir, names[i%len(names)])); err != nil {
			b.Error(err)
		}
	}
	var results samples
	for round := range setting("ROUNDS", 9) {
		measure := func(row string, work func()) {
			results.add(row, "longest wait", longestRead(4, 1, read, work))
		}
		measure("no takeover", func() { m.Status() })
		measure("a reload", func() { Deltafs(b, "reload", m.Dir, "--binary", builds[round%2]) })
		measure("a kill", m.KillServer)
	}
	results.print(fmt.Sprintf("Taking over %d visited files", len(names)))
	fmt.Printf("  keeper and server idle in %d MB together\n", idleKB/1000)
}

// readUncached reads past the page cache, and so needs the server.
func readUncached(path string) error {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECT, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err = file.Read(make([]byte, 4096)); errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
