package testenv

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
)

const namespaceVariable = "DELTAFS_TEST_NAMESPACE"

// EnterMountNamespace starts the test binary again in a private mount namespace
// and exits with its status, so that no mount outlives the tests. It returns in
// that second process, or at once without root. Call it first in TestMain.
func EnterMountNamespace() {
	if os.Getenv(namespaceVariable) != "" || os.Geteuid() != 0 {
		return
	}
	runtime.LockOSThread() // Pdeathsig follows the starting thread.
	defer runtime.UnlockOSThread()
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Args[0] = os.Args[0]
	cmd.Env = append(os.Environ(), namespaceVariable+"=1")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	err := cmd.Run()
	if err == nil {
		os.Exit(0)
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(exit.ExitCode())
	}
	fmt.Fprintln(os.Stderr, "no private mount namespace:", err)
}

// NeedMounts ends a test that cannot mount as root in a private namespace.
func NeedMounts(t testing.TB) {
	t.Helper()
	if os.Getenv(namespaceVariable) == "" {
		Missing(t, "root in a private mount namespace")
	}
	if _, err := os.Stat("/dev/fuse"); err != nil {
		Missing(t, "/dev/fuse")
	}
}

// LoopMount mounts a SquashFS image with the kernel's driver until the test ends.
func LoopMount(t testing.TB, image string) string {
	t.Helper()
	return mountTemp(t, "-t", "squashfs", "-o", "loop,ro", image)
}

// Tmpfs mounts a memory filesystem of the given size until the test ends.
func Tmpfs(t testing.TB, bytes int64) string {
	t.Helper()
	return mountTemp(t, "-t", "tmpfs", "-o", fmt.Sprintf("size=%d", bytes), "tmpfs")
}

func mountTemp(t testing.TB, args ...string) string {
	t.Helper()
	NeedMounts(t)
	dir := t.TempDir()
	Run(t, "mount", append(args, dir)...)
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	return dir
}
