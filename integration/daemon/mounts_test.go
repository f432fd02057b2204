package daemon

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// daemonsNaming returns the ids of the processes that name a path below dir, by command line.
func daemonsNaming(dir string) map[string]int {
	found := map[string]int{}
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range paths {
		if data, _ := os.ReadFile(path); strings.Contains(string(data), dir) {
			line := strings.TrimSpace(strings.ReplaceAll(string(data), "\x00", " "))
			for found[line] != 0 {
				line += " again"
			}
			found[line], _ = strconv.Atoi(filepath.Base(filepath.Dir(path)))
		}
	}
	return found
}

func TestMountLeavesOneKeeperAndOneServerOrNone(t *testing.T) {
	site := NewPlainMirror(t)
	site.AddNumbered("1")
	m := NewMount(t, site.Dir)
	scratch := filepath.Dir(m.Dir)
	link := filepath.Join(t.TempDir(), "link")
	Fails(t, "does not exist", "mount", site.Dir, link, "--cache", m.Cache)
	testenv.Eventually(t, "a failed mount to leave no process", func() bool { return len(daemonsNaming(scratch)) == 0 })

	testenv.Check(t, os.Symlink(m.Dir, link))
	want := []string{"deltafs daemon " + m.Dir, "deltafs keeper " + m.Dir}
	for _, operands := range [][]string{{site.Dir, m.Dir}, {site.Dir, link}, {site.Dir, "--keep", "3", m.Dir}} {
		Deltafs(t, slices.Concat([]string{"mount"}, operands, []string{"--cache", m.Cache})...)
		testenv.Eventually(t, "one keeper and one server", func() bool { return slices.Equal(slices.Sorted(maps.Keys(daemonsNaming(scratch))), want) })
		if cwd, _ := os.Readlink(fmt.Sprintf("/proc/%d/cwd", m.Status().KeeperPID)); cwd != "/" {
			t.Errorf("the keeper of %q holds on to %q", operands, cwd)
		}
		if got := m.Read("version"); got != "1" {
			t.Errorf("%q shows version %q", operands, got)
		}
		m.Unmount()
	}
}

func TestMountThatIsEndedWhileItWaitsLeavesNothing(t *testing.T) {
	asked := make(chan struct{}, 1)
	silent := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		select {
		case asked <- struct{}{}:
		default:
		}
		<-r.Context().Done()
	}))
	defer silent.Close()
	for name, c := range map[string]struct {
		signal syscall.Signal
		keeper bool
		code   int
		says   string
	}{
		"interrupt":        {syscall.SIGINT, false, 1, "canceled"},
		"kill the command": {syscall.SIGKILL, false, -1, ""},
		"kill the keeper":  {syscall.SIGKILL, true, 1, "the daemon ended before it answered"},
	} {
		m := NewMount(t, silent.URL, "--no-verify")
		var said strings.Builder
		cmd := Command(t, m.Program, m.Args()...)
		cmd.Stderr = &said
		testenv.Check(t, cmd.Start())
		<-asked
		pid := cmd.Process.Pid
		if c.keeper {
			pid = daemonsNaming(m.Dir)["deltafs keeper "+m.Dir]
		}
		if pid == 0 {
			t.Fatal("there is no keeper")
		}
		testenv.Check(t, syscall.Kill(pid, c.signal))
		if _ = cmd.Wait(); cmd.ProcessState.ExitCode() != c.code || !strings.Contains(said.String(), c.says) {
			t.Errorf("%s: %v, and it said %q", name, cmd.ProcessState, said.String())
		}
		testenv.Eventually(t, "its processes to end", func() bool { return len(daemonsNaming(m.Dir)) == 0 })
		if _, err := mounttable.Find(m.Dir); err == nil {
			t.Errorf("%s leaves a mount", name)
		}
		select {
		case <-asked:
		default:
		}
	}
}
