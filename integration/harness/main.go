// Package harness builds deltafs, and drives it over real mounts for the tests and benchmarks
// beside it. They need root, and each package of them runs in a private mount namespace.
package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// Binary is the path of the deltafs under test, as users build it. Every user may run it.
// Under the race detector, DaemonBinary has that too; it is too slow to start for
// each short command.
var Binary, DaemonBinary string

// RunMain is the TestMain of each package of tests.
func RunMain(m *testing.M) {
	if role := os.Getenv(RoleVariable); role != "" {
		os.Exit(Roles[role](os.Args[1:]))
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
	Binary = filepath.Join(dir, "deltafs")
	DaemonBinary = Binary
	if built := os.Getenv("DELTAFS_TEST_BINARY"); built != "" { // For a machine that has no Go.
		err = os.Symlink(built, Binary)
	} else {
		err = Build(Binary, "CGO_ENABLED=0", "-trimpath")
	}
	if info, _ := debug.ReadBuildInfo(); err == nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		DaemonBinary += "-race"
		err = Build(DaemonBinary, "CGO_ENABLED=1", "-race")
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

func Build(path, variable, flag string) error {
	cmd := exec.Command("go", "build", flag, "-ldflags=-w", "-o", path, "../../cmd/deltafs")
	cmd.Env = append(os.Environ(), variable)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building deltafs: %w\n%s", err, out)
	}
	return nil
}

const RoleVariable = "DELTAFS_TEST_ROLE"

// Roles are the other processes that this test binary can be. Each returns its exit status.
var Roles = map[string]func(args []string) int{}

// ExitStatus ends a role, and reports its error.
func ExitStatus(err error) int {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return 0
}

// RoleCommand returns the command that runs a role.
func RoleCommand(t testing.TB, role string, args ...string) *exec.Cmd {
	self, err := os.Executable()
	testenv.Check(t, err)
	cmd := Command(t, self, args...)
	cmd.Env = append(os.Environ(), RoleVariable+"="+role)
	return cmd
}
