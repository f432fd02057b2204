package bench

import (
	"bufio"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// BenchmarkGitTenfold measures the daemon's memory with ten times the files of BenchmarkGitUpdate.
func BenchmarkGitTenfold(b *testing.B) {
	original, old, next := twoCommits(b)
	site := newGitSite(b, original.multiply(10, old, next))
	for b.Loop() {
		site.offer("copies~1")
		m := NewMount(b, site.URL, "--no-verify")
		measure(b, m.Program, m.Args()...)
		pid := m.Status().PID
		b.ReportMetric(float64(MemoryKB(b, pid, "VmHWM"))/1000, "first-memory-MB")
		testenv.WriteFile(b, fmt.Sprintf("/proc/%d/clear_refs", pid), []byte("5")) // It resets the peak.
		site.offer("copies")
		measure(b, Binary, "sync", m.Dir)
		b.ReportMetric(float64(MemoryKB(b, pid, "VmHWM"))/1000, "update-memory-MB")
		m.ExpectVersion(site.git("rev-parse", "--short=12", "copies"))
	}
}

// multiply returns a repository whose branch "copies" has the trees of some commits, each
// in several directories. No two of those share a blob.
func (s gitSite) multiply(copies int, commits ...string) (dir string) {
	dir = s.b.TempDir()
	testenv.Run(s.b, "git", "init", "--quiet", "--bare", dir)
	importer := exec.CommandContext(s.b.Context(), "git", "-C", dir, "-c", "pack.compression=1", "fast-import", "--quiet")
	pipe, err := importer.StdinPipe()
	testenv.Check(s.b, err)
	testenv.Check(s.b, importer.Start())
	out, previous := bufio.NewWriter(pipe), s.git("hash-object", "-t", "tree", "/dev/null")
	for i, commit := range commits {
		fmt.Fprintf(out, "commit refs/heads/copies\ncommitter Test <test@example.invalid> %d +0000\ndata 0\n", 1_700_000_000+i)
		s.eachChange(previous, commit, func(mode, path string, content []byte) {
			for n := range copies {
				if content == nil {
					fmt.Fprintf(out, "D %d/%s\n", n, path)
				} else {
					fmt.Fprintf(out, "M %s inline %d/%s\ndata %d\n%s%c\n", mode, n, path, len(content)+1, content, 'a'+n)
				}
			}
		})
		previous = commit
	}
	testenv.Check(s.b, out.Flush())
	testenv.Check(s.b, pipe.Close())
	testenv.Check(s.b, importer.Wait())
	return dir
}

// eachChange visits the files that differ between two trees. A removed one has nil for its content.
func (s gitSite) eachChange(from, to string, visit func(mode, path string, content []byte)) {
	const script = `git diff-tree -r --diff-filter=d --ignore-submodules "$0" "$1" | awk -F'\t' '{ split($1, f, " "); print f[4], f[2], $2 }' |
		git cat-file --batch='%(objectsize) %(rest)'`
	for path := range strings.Lines(s.git("diff-tree", "-r", "--diff-filter=D", "--name-only", from, to)) {
		visit("", strings.TrimSpace(path), nil)
	}
	cmd := exec.CommandContext(s.b.Context(), "sh", "-c", script, from, to)
	cmd.Dir = s.dir
	pipe, err := cmd.StdoutPipe()
	testenv.Check(s.b, err)
	testenv.Check(s.b, cmd.Start())
	for in := bufio.NewReader(pipe); ; {
		var size int
		var mode string
		if _, err := fmt.Fscan(in, &size, &mode); err != nil {
			break
		}
		path, _ := in.ReadString('\n')
		content := make([]byte, size)
		_, err := io.ReadFull(in, content)
		testenv.Check(s.b, err)
		visit(mode, strings.TrimSpace(path), content)
	}
	testenv.Check(s.b, cmd.Wait())
}
