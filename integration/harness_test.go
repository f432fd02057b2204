package integration

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

// binary is the path of the deltafs under test, as users build it. Every user may run it.
// Under the race detector, daemonBinary has that too; it is too slow to start for
// each short command.
var binary, daemonBinary string

// patience lengthens a timeout for the long forms of the tests.
func patience(short time.Duration) time.Duration {
	if long() {
		return 5 * short
	}
	return short
}

// commandTimeout ends a command that hangs.
var commandTimeout = patience(3 * time.Minute)

func TestMain(m *testing.M) {
	if role := os.Getenv(roleVariable); role != "" {
		os.Exit(roles[role](os.Args[1:]))
	}
	testenv.EnterMountNamespace()
	if err := runTests(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runTests(m *testing.M) error {
	dir, err := os.MkdirTemp("", "deltafs-test-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "deltafs")
	daemonBinary = binary
	err = build(binary, "CGO_ENABLED=0", "-trimpath")
	if info, _ := debug.ReadBuildInfo(); err == nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		daemonBinary += "-race"
		err = build(daemonBinary, "CGO_ENABLED=1", "-race")
	}
	if err != nil {
		return err
	}
	// Daemons have no standard error, so their races are reported through files.
	races := filepath.Join(dir, "race")
	if err := errors.Join(os.Chmod(dir, 0o755), os.Setenv("GORACE", "atexit_sleep_ms=0 log_path="+races)); err != nil {
		return err
	}
	if m.Run() != 0 {
		err = errors.New("tests failed")
	}
	reports, _ := filepath.Glob(races + ".*")
	for _, report := range reports {
		text, _ := os.ReadFile(report)
		err = errors.Join(err, fmt.Errorf("data race in deltafs:\n%s", text))
	}
	return err
}

func build(path, variable, flag string) error {
	cmd := exec.Command("go", "build", flag, "-o", path, "../cmd/deltafs")
	cmd.Env = append(os.Environ(), variable)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building deltafs: %w\n%s", err, out)
	}
	return nil
}

const roleVariable = "DELTAFS_TEST_ROLE"

// roles are the other processes that this test binary can be. Each returns its exit status.
var roles = map[string]func(args []string) int{}

// exitStatus ends a role, and reports its error.
func exitStatus(err error) int {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return 0
}

// roleCommand returns the command that runs a role.
func roleCommand(t testing.TB, role string, args ...string) *exec.Cmd {
	self, err := os.Executable()
	testenv.Check(t, err)
	cmd := command(t, self, args...)
	cmd.Env = append(os.Environ(), roleVariable+"="+role)
	return cmd
}

// long reports whether the long forms of the tests are asked for.
func long() bool { return os.Getenv("DELTAFS_TEST_LONG") != "" }

// command returns a command that is killed when it hangs or the test ends.
func command(t testing.TB, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.WaitDelay = 20 * time.Second
	return cmd
}

// outcome is how a command ended.
type outcome struct {
	Stdout, Stderr string
	Code           int
}

// finish runs cmd to its end. A panic fails the test.
func finish(t testing.TB, cmd *exec.Cmd) outcome {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatalf("%q: %v", cmd.Args, err)
	}
	if strings.Contains(stderr.String(), "\ngoroutine ") {
		t.Fatalf("%q panicked:\n%s", cmd.Args, &stderr)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// try runs deltafs, however that ends.
func try(t testing.TB, args ...string) outcome {
	t.Helper()
	return finish(t, command(t, binary, args...))
}

// deltafs runs deltafs to success.
func deltafs(t testing.TB, args ...string) outcome {
	t.Helper()
	return succeed(t, binary, args)
}

func succeed(t testing.TB, program string, args []string) outcome {
	t.Helper()
	result := finish(t, command(t, program, args...))
	if result.Code != 0 {
		t.Fatalf("deltafs %q: exit %d\n%s%s", args, result.Code, result.Stdout, result.Stderr)
	}
	return result
}

// fails runs deltafs, which must exit with 1 and an error that contains cause.
func fails(t testing.TB, cause string, args ...string) outcome {
	t.Helper()
	result := try(t, args...)
	if result.Code != 1 || !strings.Contains(result.Stderr, cause) {
		t.Fatalf("deltafs %q: want exit 1 naming %q, got exit %d\n%s%s", args, cause, result.Code, result.Stdout, result.Stderr)
	}
	return result
}

// eventually waits for a condition, for longer than any machine should need.
func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}
