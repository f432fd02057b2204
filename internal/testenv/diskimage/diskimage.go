// Package diskimage puts filesystems inside other files for tests, with the real tools.
package diskimage

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// Alignment is where the first partition starts. The others start at its multiples.
const Alignment = 1 << 20

// Partition is the content of one, and its name in a GPT.
type Partition struct {
	Name    string
	Content []byte
}

// Partitioned returns a disk image with a table by sfdisk. The label is "gpt" or "dos".
func Partitioned(t testing.TB, label string, partitions ...Partition) []byte {
	t.Helper()
	const sector, backupRoom = 512, 20 << 10
	disk, script := make([]byte, Alignment), fmt.Appendf(nil, "label: %s\n", label)
	for _, p := range partitions {
		size := (len(p.Content)/Alignment + 1) * Alignment
		script = fmt.Appendf(script, "start=%d, size=%d", len(disk)/sector, size/sector)
		if label == "gpt" {
			script = fmt.Appendf(script, ", name=%q", p.Name)
		}
		script = append(script, '\n')
		disk = slices.Concat(disk, p.Content, make([]byte, size-len(p.Content)))
	}
	path := filepath.Join(t.TempDir(), "disk")
	testenv.WriteFile(t, path, append(disk, make([]byte, backupRoom)...))
	cmd := exec.Command(testenv.Tool(t, "sfdisk"), "--no-reread", "--no-tell-kernel", "--quiet", "--wipe-partitions", "never", path)
	cmd.Stdin = bytes.NewReader(script)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("sfdisk: %v\n%s", err, out)
	}
	return testenv.ReadFile(t, path)
}

// AppImage returns a filesystem behind a real program, marked as a type 2 AppImage.
func AppImage(t testing.TB, filesystem []byte) []byte {
	program := testenv.ReadFile(t, testenv.Tool(t, "true"))
	copy(program[8:], "AI\x02")
	return append(program, filesystem...)
}
