// Package testenv gives tests the real tools, mounts and vectors that they need.
// What is missing skips a test on a developer's machine and fails it under CI.
package testenv

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// skipLogVariable names a file that collects the skipped tests, for scripts/test to list.
const skipLogVariable = "DELTAFS_TEST_SKIPS"

// Missing ends a test that cannot run here.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is missing, which CI does not allow", what)
	}
	skip(t, what)
}

func skip(t testing.TB, what string) {
	t.Helper()
	if log, err := os.OpenFile(os.Getenv(skipLogVariable), os.O_WRONLY|os.O_APPEND, 0); err == nil {
		_, _ = fmt.Fprintf(log, "%s\t%s\n", what, t.Name())
		_ = log.Close()
	}
	t.Skipf("%s is missing", what)
}

// Tool returns the path of an installed program.
func Tool(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, "the program "+name)
	return ""
}

// Run runs a program to success within five minutes and returns its standard output.
func Run(t testing.TB, name string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, Tool(t, name), args...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	cmd.WaitDelay = 20 * time.Second
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s%s", name, args, err, out, &stderr)
	}
	return string(out)
}

// ModuleRoot returns the directory that holds go.mod.
func ModuleRoot(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
	}
	t.Fatal("the test does not run inside the module")
	return ""
}

// Vectors returns a path below the reference vectors, which lie beside the checkout.
// They are no part of the project, so even CI may skip without them.
func Vectors(t testing.TB, elem ...string) string {
	t.Helper()
	dir := filepath.Join(ModuleRoot(t), "..", "shared", "vectors")
	if _, err := os.Stat(dir); err != nil {
		skip(t, "../shared/vectors")
	}
	return filepath.Join(dir, filepath.Join(elem...))
}

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// ReadFile returns a file's content.
func ReadFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	Check(t, err)
	return data
}

// WriteFile writes a file, creating its directories.
func WriteFile(t testing.TB, path string, data []byte) {
	t.Helper()
	Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Check(t, os.WriteFile(path, data, 0o644))
}

// Unpack extracts a tar archive into a new directory.
func Unpack(t testing.TB, archive string) string {
	t.Helper()
	dir := t.TempDir()
	Run(t, "tar", "-xpf", archive, "-C", dir)
	return dir
}

// Eventually waits for a condition, for longer than any machine should need.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}
