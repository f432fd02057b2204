package harness

import (
	"crypto/sha512"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

func PublishDeltapack(t testing.TB, tree, dir string, version int, flags ...string) Outcome {
	t.Helper()
	return Deltafs(t, append([]string{"publish", tree, dir, "--format", "deltapack", "--name", "repo", "--version", fmt.Sprint(version)}, flags...)...)
}

const RepomdPath = "repodata/repomd.xml"

// Overlay copies the content of one directory over another's.
func Overlay(t testing.TB, from, to string) {
	t.Helper()
	testenv.Check(t, os.MkdirAll(to, 0o755))
	testenv.Run(t, "cp", "-r", "--no-preserve=mode", from+"/.", to)
}

// DownloadedTypes lists the types of which a mirror sent the whole current file.
func DownloadedTypes(t testing.TB, server *mirror.Server) (types []string) {
	hrefs := rpmrepo.Files(t, server.Dir)
	for _, kind := range slices.Sorted(maps.Keys(hrefs)) {
		if slices.Contains(server.Names(), hrefs[kind]) {
			types = append(types, kind)
		}
	}
	return types
}

func ExpectStrings(t testing.TB, what string, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: %q, want %q", what, got, want)
	}
}

// OfferDelta puts one delta on a mirror, under an index of its own.
func OfferDelta(t testing.TB, root, delta, idType, from, to string) {
	Overlay(t, delta, filepath.Join(root, "deltarepos/only"))
	testenv.WriteFile(t, filepath.Join(root, "deltarepos/deltarepo.xml"), fmt.Appendf(nil,
		`<deltarepos><deltarepo id-type=%q from=%q to=%q><location href="deltarepos/only"/><size>1</size></deltarepo></deltarepos>`, idType, from, to))
}

func PublishDsync(t testing.TB, server *mirror.Server, tree, version string, flags ...string) {
	t.Helper()
	PublishImage(t, server, tree, version, append(flags, "--format", "dsync")...)
	server.Reset()
}

// SumLines returns what sha512sum prints for the images and deltas in dir.
func SumLines(t testing.TB, dir string) []byte {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*.sq*"))
	testenv.Check(t, err)
	var text []byte
	for _, path := range paths {
		text = fmt.Appendf(text, "%x  %s\n", sha512.Sum512(testenv.ReadFile(t, path)), filepath.Base(path))
	}
	return text
}

func PutIndex(t testing.TB, dir string, text []byte) {
	t.Helper()
	testenv.WriteFile(t, filepath.Join(dir, sumfile.Name), text)
}

// PutFile copies the file at path into dir, under the given name.
func PutFile(t testing.TB, dir, name, path string) {
	t.Helper()
	testenv.WriteFile(t, filepath.Join(dir, name), testenv.ReadFile(t, path))
}

// PublishTree publishes a version of the repository called repo.
func PublishTree(t testing.TB, tree, mirror string, version int, flags ...string) Outcome {
	t.Helper()
	return Deltafs(t, PublishArgs(tree, mirror, version, flags...)...)
}

// PublishArgs makes a new mirror SquashDelta, unless flags name another format.
func PublishArgs(tree, mirror string, version any, flags ...string) []string {
	if isNewMirror(mirror) {
		flags = append([]string{"--format", "squashdelta"}, flags...)
	}
	return append([]string{"publish", tree, mirror, "--name", "repo", "--version", fmt.Sprint(version)}, flags...)
}

func isNewMirror(dir string) bool {
	_, noIndex := os.Stat(filepath.Join(dir, sumfile.Name))
	_, noRepomd := os.Stat(filepath.Join(dir, RepomdPath))
	return noIndex != nil && noRepomd != nil
}

// WordyTree returns a tree of about 300 KB of compressible text, in which only the
// file called version depends on the version.
func WordyTree(t testing.TB, version int) string {
	random := rand.New(rand.NewPCG(1, 1))
	tree := Files{"version": fmt.Sprint(version)}
	for i := range 20 {
		tree[fmt.Sprintf("dir%d/file%d", i%4, i)] = RandomWords(random, 15_000)
	}
	return WriteTree(t, tree)
}

func RandomWords(random *rand.Rand, length int) string {
	var text strings.Builder
	for text.Len() < length {
		fmt.Fprintf(&text, "word%d ", random.IntN(3000))
	}
	return text.String()[:length]
}

// FillCache syncs a cache from a source, with no mount.
func FillCache(t testing.TB, source, cache string, flags ...string) delta.Report {
	t.Helper()
	return Decode[delta.Report](t, Deltafs(t, append([]string{"sync", source, "--cache", cache, "--json"}, flags...)...).Stdout)
}

func ExpectRoute(t testing.TB, report delta.Report, version, route string) {
	t.Helper()
	if report.Version != version || report.Route != route {
		t.Fatalf("want version %s by route %s, got %+v", version, route, report)
	}
}
