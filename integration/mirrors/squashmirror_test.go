package mirrors

import (
	"bufio"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// expectValidMirror checks every listed file, and returns the index.
func expectValidMirror(t testing.TB, dir string) *sumfile.Index {
	t.Helper()
	index, err := sumfile.Parse(testenv.ReadFile(t, filepath.Join(dir, sumfile.Name)), nil)
	testenv.Check(t, err)
	for name := range index.Sums {
		testenv.Check(t, index.Check(name, testenv.ReadFile(t, filepath.Join(dir, name))))
	}
	return index
}

// unlisted returns the files of a mirror that its index does not list.
func unlisted(t testing.TB, dir string) (names []string) {
	t.Helper()
	index := expectValidMirror(t, dir)
	testenv.Check(t, filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
		name, _ := filepath.Rel(dir, path)
		if _, listed := index.Sums[name]; err == nil && !listed && !entry.IsDir() && name != sumfile.Name && name != pgp.KeyFileName {
			names = append(names, name)
		}
		return err
	}))
	return names
}

// serveMirror runs deltafs serve until the test ends, and returns its URL.
func serveMirror(t testing.TB, dir string, flags ...string) string {
	t.Helper()
	cmd := Command(t, Binary, append([]string{"serve", dir, "--listen", "127.0.0.1:0"}, flags...)...)
	stdout, err := cmd.StdoutPipe()
	testenv.Check(t, err)
	testenv.Check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		if err := cmd.Wait(); err != nil {
			t.Errorf("deltafs serve after SIGTERM: %v", err)
		}
	})
	line, err := bufio.NewReader(stdout).ReadString('\n')
	testenv.Check(t, err)
	return strings.TrimSpace(line[strings.LastIndex(line, " "):])
}
