package harness

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// patience lengthens a timeout for the long forms of the tests.
func patience(short time.Duration) time.Duration {
	if Long() {
		return 5 * short
	}
	return short
}

// commandTimeout ends a command that hangs.
var commandTimeout = patience(3 * time.Minute)

// Long reports whether the long forms of the tests are asked for.
func Long() bool { return os.Getenv("DELTAFS_TEST_LONG") != "" }

// Command returns a command that is killed when it hangs or the test ends.
func Command(t testing.TB, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.WaitDelay = 20 * time.Second
	return cmd
}

// Outcome is how a command ended.
type Outcome struct {
	Stdout, Stderr string
	Code           int
}

// Finish runs cmd to its end. A panic fails the test.
func Finish(t testing.TB, cmd *exec.Cmd) Outcome {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatalf("%q: %v", cmd.Args, err)
	}
	if strings.Contains(stderr.String(), "\ngoroutine ") {
		t.Fatalf("%q panicked:\n%s", cmd.Args, &stderr)
	}
	return Outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Try runs deltafs, however that ends.
func Try(t testing.TB, args ...string) Outcome {
	t.Helper()
	return Finish(t, Command(t, Binary, args...))
}

// Deltafs runs deltafs to success.
func Deltafs(t testing.TB, args ...string) Outcome {
	t.Helper()
	return Succeed(t, Binary, args)
}

func Succeed(t testing.TB, program string, args []string) Outcome {
	t.Helper()
	result := Finish(t, Command(t, program, args...))
	if result.Code != 0 {
		t.Fatalf("deltafs %q: exit %d\n%s%s", args, result.Code, result.Stdout, result.Stderr)
	}
	return result
}

// Fails runs deltafs, which must exit with 1 and an error that contains cause.
func Fails(t testing.TB, cause string, args ...string) Outcome {
	t.Helper()
	result := Try(t, args...)
	if result.Code != 1 || !strings.Contains(result.Stderr, cause) {
		t.Fatalf("deltafs %q: want exit 1 naming %q, got exit %d\n%s%s", args, cause, result.Code, result.Stdout, result.Stderr)
	}
	return result
}

func Timed(work func()) time.Duration {
	start := time.Now()
	work()
	return time.Since(start)
}
