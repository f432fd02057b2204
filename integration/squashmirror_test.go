package integration

import (
	"bufio"
	"crypto/sha512"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// sumLines returns what sha512sum prints for the images and deltas in dir.
func sumLines(t testing.TB, dir string) []byte {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*.sq*"))
	testenv.Check(t, err)
	var text []byte
	for _, path := range paths {
		text = fmt.Appendf(text, "%x  %s\n", sha512.Sum512(testenv.ReadFile(t, path)), filepath.Base(path))
	}
	return text
}

func putIndex(t testing.TB, dir string, text []byte) {
	t.Helper()
	testenv.WriteFile(t, filepath.Join(dir, sumfile.Name), text)
}

// putFile copies the file at path into dir, under the given name.
func putFile(t testing.TB, dir, name, path string) {
	t.Helper()
	testenv.WriteFile(t, filepath.Join(dir, name), testenv.ReadFile(t, path))
}

// publishTree publishes a version of the repository called repo.
func publishTree(t testing.TB, tree, mirror string, version int, flags ...string) outcome {
	t.Helper()
	return deltafs(t, publishArgs(tree, mirror, version, flags...)...)
}

// publishArgs makes a new mirror SquashDelta, unless flags name another format.
func publishArgs(tree, mirror string, version any, flags ...string) []string {
	if isNewMirror(mirror) {
		flags = append([]string{"--format", "squashdelta"}, flags...)
	}
	return append([]string{"publish", tree, mirror, "--name", "repo", "--version", fmt.Sprint(version)}, flags...)
}

func isNewMirror(dir string) bool {
	_, noIndex := os.Stat(filepath.Join(dir, sumfile.Name))
	_, noRepomd := os.Stat(filepath.Join(dir, repomdPath))
	return noIndex != nil && noRepomd != nil
}

// wordyTree returns a tree of about 300 KB of compressible text, in which only the
// file called version depends on the version.
func wordyTree(t testing.TB, version int) string {
	random := rand.New(rand.NewPCG(1, 1))
	tree := files{"version": fmt.Sprint(version)}
	for i := range 20 {
		tree[fmt.Sprintf("dir%d/file%d", i%4, i)] = randomWords(random, 15_000)
	}
	return writeTree(t, tree)
}

func randomWords(random *rand.Rand, length int) string {
	var text strings.Builder
	for text.Len() < length {
		fmt.Fprintf(&text, "word%d ", random.IntN(3000))
	}
	return text.String()[:length]
}

// fillCache syncs a cache from a source, with no mount.
func fillCache(t testing.TB, source, cache string, flags ...string) delta.Report {
	t.Helper()
	return decode[delta.Report](t, deltafs(t, append([]string{"sync", source, "--cache", cache, "--json"}, flags...)...).Stdout)
}

func expectRoute(t testing.TB, report delta.Report, version, route string) {
	t.Helper()
	if report.Version != version || report.Route != route {
		t.Fatalf("want version %s by route %s, got %+v", version, route, report)
	}
}

// expectValidMirror checks every listed file, and returns the index.
func expectValidMirror(t testing.TB, dir string) *sumfile.Index {
	t.Helper()
	index, err := sumfile.Parse(testenv.ReadFile(t, filepath.Join(dir, sumfile.Name)), nil)
	testenv.Check(t, err)
	for name := range index.Sums {
		testenv.Check(t, index.Check(name, testenv.ReadFile(t, filepath.Join(dir, name))))
	}
	return index
}

// unlisted returns the files of a mirror that its index does not list.
func unlisted(t testing.TB, dir string) (names []string) {
	t.Helper()
	index := expectValidMirror(t, dir)
	testenv.Check(t, filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
		name, _ := filepath.Rel(dir, path)
		if _, listed := index.Sums[name]; err == nil && !listed && !entry.IsDir() && name != sumfile.Name && name != pgp.KeyFileName {
			names = append(names, name)
		}
		return err
	}))
	return names
}

// serveMirror runs deltafs serve until the test ends, and returns its URL.
func serveMirror(t testing.TB, dir string, flags ...string) string {
	t.Helper()
	cmd := command(t, binary, append([]string{"serve", dir, "--listen", "127.0.0.1:0"}, flags...)...)
	stdout, err := cmd.StdoutPipe()
	testenv.Check(t, err)
	testenv.Check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		if err := cmd.Wait(); err != nil {
			t.Errorf("deltafs serve after SIGTERM: %v", err)
		}
	})
	line, err := bufio.NewReader(stdout).ReadString('\n')
	testenv.Check(t, err)
	return strings.TrimSpace(line[strings.LastIndex(line, " "):])
}
