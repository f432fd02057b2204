package programs

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestScriptIsFoundHoweverItWasStarted(t *testing.T) {
	for _, c := range []struct{ name, line, want string }{
		{"emerge", "/usr/bin/python3.12 -b /usr/lib/python-exec/python3.12/emerge -p x", "/usr/lib/python-exec/python3.12/emerge"},
		{"python", "python /src/bin/emerge", "/src/bin/emerge"},
		{"a-very-long-nam", "/usr/bin/awk -f /t/a-very-long-name.awk", "/t/a-very-long-name.awk"},
		{"sh", "sh -c /t/tool", ""},
		{"bash", "bash -lec tool", ""},
		{"tool", "/bin/sh -e /t/tool", "/t/tool"},
		{"bash", "bash -eo pipefail /t/tool", "/t/tool"},
		{"python3", "python3 -W ignore /t/tool", "/t/tool"},
		{"perl", "perl -ne code /t/file", ""},
		{"python3", "python3 -m http.server /t/dir", ""},
		{"fish", "fish /t/tool", "/t/tool"},
		{"fish", "fish -c /t/tool", ""},
		{"python3.13t", "python3.13t /t/tool", "/t/tool"},
		{"tail", "tail -f /t/log", ""},
		{"cat", "cat /t/cat", ""},
		{"vim", "vim notes /t/vim", ""},
		{"bash", "-bash", ""},
	} {
		if got := (process{Name: c.name}).scriptAmong(strings.Fields(c.line)); got != c.want {
			t.Errorf("%s: the script is %q, want %q", c.line, got, c.want)
		}
	}
}

func TestOrphanIsToldFromItsNeighbours(t *testing.T) {
	old := claim{Version: 3, Reason: RunsFromTree, Root: 20}
	keepers := []entry{{process: process{PID: 20, Start: 100, Group: 10, Session: 5, Layout: [2]uint64{7, 7}}, Claim: old}}
	starter, init := process{PID: 10, Group: 10, Session: 5, Layout: [2]uint64{8, 8}}, process{PID: 1, Group: 1, Session: 1}
	orphan := process{PID: 30, Start: 101, Group: 10, Session: 5}
	for name, c := range map[string]struct {
		p, parent process
		ended     int
		keeps     bool
	}{
		"left by the program":             {orphan, init, 20, true},
		"left in a group with no leader":  {orphan, init, 10, true},
		"left while the leader is at it":  {orphan, init, 0, false},
		"a fork in a new session":         {process{PID: 30, Start: 101, Group: 30, Session: 30, Layout: [2]uint64{7, 7}}, init, 0, true},
		"a sibling":                       {orphan, starter, 20, false},
		"the program's parent, in a tick": {process{PID: 10, Start: 100, Group: 10, Session: 5}, init, 20, false},
		"an orphan of another job":        {process{PID: 30, Start: 101, Group: 29, Session: 5}, init, 20, false},
	} {
		if got := orphansClaim(c.p, c.parent, keepers, func(pid int) bool { return pid != c.ended }) == old; got != c.keeps {
			t.Errorf("%s keeps the version: %v", name, got)
		}
	}
}

func TestProcessWithAnOddNameIsRead(t *testing.T) {
	const name = "a) 1 (b"
	program := filepath.Join(t.TempDir(), name)
	testenv.Check(t, os.Symlink("/bin/sh", program))
	cmd := &exec.Cmd{Path: program, Args: []string{"sh", "-c", "read -r _; true"}}
	input, err := cmd.StdinPipe()
	testenv.Check(t, err)
	before := now()
	testenv.Check(t, cmd.Start())
	p, ok := readProcess(cmd.Process.Pid)
	if !ok || p.Parent != os.Getpid() || p.startedBy(before) || !p.startedBy(now()) {
		t.Errorf("got %+v, %v", p, ok)
	}
	testenv.Check(t, input.Close())
	testenv.Check(t, cmd.Wait())
	if _, alive := p.again(); alive {
		t.Error("it has not ended")
	}
}
