package harness

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// Shell is a running shell that takes one command after another.
type Shell struct {
	*exec.Cmd
	t      testing.TB
	input  io.WriteCloser
	output *bufio.Reader
}

// StartShell returns once the shell that a command line runs has answered.
func StartShell(t testing.TB, program string, args ...string) *Shell {
	t.Helper()
	return StartShellAs(t, Command(t, program, args...))
}

func StartShellAs(t testing.TB, cmd *exec.Cmd) *Shell {
	t.Helper()
	input, inErr := cmd.StdinPipe()
	output, outErr := cmd.StdoutPipe()
	cmd.Stderr = os.Stderr
	testenv.Check(t, errors.Join(inErr, outErr, cmd.Start()))
	s := &Shell{cmd, t, input, bufio.NewReader(output)}
	t.Cleanup(s.End)
	s.Expect("echo ready", "ready")
	return s
}

// Run returns both outputs of a command, as one line.
func (s *Shell) Run(line string) string {
	_, _ = fmt.Fprintf(s.input, "echo $({ %s; } 2>&1 </dev/null)\n", line)
	answer, _ := s.output.ReadString('\n')
	return strings.TrimSpace(answer)
}

func (s *Shell) Expect(line, want string) {
	s.t.Helper()
	if got := s.Run(line); got != want {
		s.t.Fatalf("%s printed %q, want %q", line, got, want)
	}
}

func (s *Shell) End() {
	_ = s.input.Close()
	_ = s.Wait()
}

func (s *Shell) ExpectVersion(dir string, version int) {
	s.t.Helper()
	s.Expect(fmt.Sprintf("cat %s/version; echo; ls %[1]s/lib", dir), fmt.Sprintf("%d only-%[1]d", version))
}
