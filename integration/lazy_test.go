package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gentree"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// incompressible returns seeded random text.
func incompressible(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

// blobSize makes each blob fill blocks of its own.
const blobSize = 256 << 10

// blobs returns a tree of files that share nothing, nor with those of another seed.
func blobs(seed byte) files {
	tree := files{}
	for i, name := range []string{"a", "b", "c", "dir/d", "dir/e", "f"} {
		tree[name] = incompressible(seed<<3+byte(i), blobSize)
	}
	return tree
}

// imageMirror serves a tree as version 1 of the repository "repo".
func imageMirror(t testing.TB, tree string, flags ...string) *mirror.Server {
	t.Helper()
	server := mirror.New(t, t.TempDir())
	publishImage(t, server, tree, "1", flags...)
	return server
}

func publishImage(t testing.TB, server *mirror.Server, tree, version string, flags ...string) {
	t.Helper()
	deltafs(t, publishArgs(tree, server.Dir, version, flags...)...)
}

// lazyBlobs mounts a mirror of blobs lazily.
func lazyBlobs(t testing.TB, flags ...string) (files, *mirror.Server, *mount) {
	t.Helper()
	tree := blobs(1)
	server := imageMirror(t, writeTree(t, tree))
	return tree, server, mountSource(t, server.URL, append(flags, "--lazy", "--no-verify")...)
}

func lengthOf(t testing.TB, path string) int64 {
	t.Helper()
	info, err := os.Stat(path)
	testenv.Check(t, err)
	return info.Size()
}

func (m *mount) expectBlobs(tree files, names ...string) {
	m.t.Helper()
	for _, name := range names {
		if m.Read(name) != tree[name] {
			m.t.Fatalf("%s has the wrong content", name)
		}
	}
}

func (m *mount) expectEIO(name, cause string) {
	m.t.Helper()
	if _, err := os.ReadFile(m.Path(name)); !errors.Is(err, syscall.EIO) {
		m.t.Fatalf("reading %s: %v", name, err)
	}
	if reason := m.Status().LastError; !strings.Contains(reason, cause) {
		m.t.Fatalf("status gives the reason %q, want %q", reason, cause)
	}
}

// storedImage returns the image of a cache that holds one generation.
func (m *mount) storedImage() string {
	m.t.Helper()
	images, _ := filepath.Glob(m.Cache + "/deltafs/*/generations/*/image")
	if len(images) != 1 {
		m.t.Fatalf("the cache holds %q", images)
	}
	return images[0]
}

// spoil changes one byte of a blob where an image holds it.
func spoil(t testing.TB, image, blob string) {
	t.Helper()
	at := bytes.Index(testenv.ReadFile(t, image), []byte(blob[blobSize/2:][:32]))
	file, err := os.OpenFile(image, os.O_WRONLY, 0)
	testenv.Check(t, err)
	defer file.Close()
	_, err = file.WriteAt([]byte{^blob[blobSize/2]}, int64(at))
	testenv.Check(t, err)
}

// firstReadShare returns the percentage of the image that mounting and reading one
// file cost, the index and the dump included.
func firstReadShare(t testing.TB, server *mirror.Server, tree string) float64 {
	ebuilds, _ := filepath.Glob(tree + "/*/*/*.ebuild")
	name, _ := filepath.Rel(tree, ebuilds[len(ebuilds)/2])
	server.Reset()
	m := mountSource(t, server.URL, "--lazy", "--no-verify")
	if m.Read(name) != string(testenv.ReadFile(t, filepath.Join(tree, name))) {
		t.Fatalf("%s has the wrong content", name)
	}
	m.Unmount()
	return 100 * float64(server.Bytes()) / float64(lengthOf(t, server.Dir+"/repo-1.sqfs"))
}

func gentooShapedMirror(t testing.TB, count int) (*mirror.Server, string) {
	testenv.NeedMounts(t)
	tree := testenv.Tmpfs(t, 2<<30)
	_, err := gentree.Generate(tree, count, 1)
	testenv.Check(t, err)
	return imageMirror(t, tree), tree
}

func TestLazyMountReadsItsFirstFileForLittle(t *testing.T) {
	t.Parallel()
	server, tree := gentooShapedMirror(t, 10_000)
	share := firstReadShare(t, server, tree)
	if t.Logf("%.2f%% of the image", share); share > 5 {
		t.Fail()
	}
}

func BenchmarkLazyFirstFile(b *testing.B) {
	server, tree := gentooShapedMirror(b, gentree.GentooFiles)
	for b.Loop() {
		b.ReportMetric(firstReadShare(b, server, tree), "%image")
		b.ReportMetric(float64(server.Bytes()), "bytes")
	}
}

// BenchmarkLazyWholeTree reads every file with 50 ms added to each request. Its peer
// downloads the image and then reads the same.
func BenchmarkLazyWholeTree(b *testing.B) {
	server, _ := gentooShapedMirror(b, 10_000)
	server.Set(mirror.Faults{Latency: 50 * time.Millisecond})
	readAll := func(flags ...string) time.Duration {
		server.Reset()
		began := time.Now()
		m := mountSource(b, server.URL, append(flags, "--no-verify")...)
		defer m.Unmount()
		testenv.Check(b, filepath.WalkDir(m.Dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				_, err = os.ReadFile(path)
			}
			return err
		}))
		return time.Since(began)
	}
	var eager, lazy time.Duration
	for b.Loop() {
		eager += readAll()
		lazy += readAll("--lazy")
	}
	b.ReportMetric(eager.Seconds()/float64(b.N), "eager-s")
	b.ReportMetric(lazy.Seconds()/eager.Seconds(), "lazy/eager")
	b.ReportMetric(float64(len(server.Requests())), "lazy-requests")
}

func TestLazyImageSurvivesAKillAndBecomesAnOrdinaryGeneration(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t)
	m.expectBlobs(tree, "a")
	deltafs(t, "prefetch", m.Dir, "dir")
	fails(t, "nowhere", "prefetch", m.Dir, "nowhere")
	if status := m.Status(); status.Complete || status.BytesPresent < 3*blobSize {
		t.Fatalf("%+v", status)
	}
	m.Kill()

	server.Set(mirror.Faults{Offline: true})
	m.Start()
	m.expectBlobs(tree, "dir/d", "dir/e")
	server.Set(mirror.Faults{})
	deltafs(t, "prefetch", m.Dir)
	published := testenv.ReadFile(t, server.Dir+"/repo-1.sqfs")
	if sent := server.Bytes("*.sqfs"); !m.Status().Complete || sent > int64(len(published))*5/4 {
		t.Errorf("%d bytes were sent of an image of %d", sent, len(published))
	}
	eventually(t, "the image to get its public name", func() bool {
		stored, _ := os.ReadFile(m.Cache + "/repo-current.sqfs")
		return bytes.Equal(stored, published)
	})
}

func TestPrefetchFillsInTheBackground(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t, "--prefetch")
	eventually(t, "the image to fill", func() bool { return m.Status().Complete })
	server.Set(mirror.Faults{Offline: true})
	expectSameContent(t, m.Dir, writeTree(t, tree))
}

func TestLazyReadOfABadBlockTriesTheNextMirrorAndThenFails(t *testing.T) {
	t.Parallel()
	tree := blobs(1)
	first := imageMirror(t, writeTree(t, tree))
	second := mirror.New(t, t.TempDir())
	testenv.Check(t, os.CopyFS(second.Dir, os.DirFS(first.Dir)))
	spoil(t, first.Dir+"/repo-1.sqfs", tree["a"])
	spoil(t, first.Dir+"/repo-1.sqfs", tree["f"])
	spoil(t, second.Dir+"/repo-1.sqfs", tree["f"])
	m := mountSource(t, first.URL, "--lazy", "--no-verify", "--mirror", second.URL)
	m.expectBlobs(tree, "a")
	m.expectEIO("f", "does not match its hash")
	m.expectBlobs(tree, "b")
}

func TestLazyMountOfflineReadsWhatIsPresentAndFailsInTime(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t, "--stall-timeout", "1s")
	deltafs(t, "prefetch", m.Dir, "a")
	server.Set(mirror.Faults{StallAfter: 1})
	m.expectEIO("f", server.URL)
	m.expectBlobs(tree, "a")
	server.Set(mirror.Faults{})
	eventually(t, "the read to work again", func() bool {
		data, _ := os.ReadFile(m.Path("f"))
		return string(data) == tree["f"]
	})
}

func TestLazyMountOfAServerThatIgnoresRangeCostsOneDownload(t *testing.T) {
	t.Parallel()
	tree := writeTree(t, blobs(1))
	server := imageMirror(t, tree)
	m := mountSource(t, server.URL, "--lazy", "--no-verify")
	size := lengthOf(t, server.Dir+"/repo-1.sqfs")
	// First the server changes under a mount, then a new mount meets it so.
	for _, start := range []func(){func() {}, func() { m = mountSource(t, server.URL, "--lazy", "--no-verify") }} {
		server.Set(mirror.Faults{IgnoreRange: true})
		server.Reset()
		start()
		expectSameContent(t, m.Dir, tree)
		if sent := server.Bytes("*.sqfs"); sent > size {
			t.Errorf("%d bytes were sent of an image of %d", sent, size)
		}
	}
}

func TestLazyMountCopesWithOddRanges(t *testing.T) {
	t.Parallel()
	tree := writeTree(t, blobs(1))
	server := imageMirror(t, tree)
	for _, faults := range []mirror.Faults{{CapRange: 30_000}, {RejectRange: true}, {GarbleRange: true}, {ShiftRange: 7}, {CutAfter: 100_000}} {
		server.Set(faults)
		expectSameContent(t, mountSource(t, server.URL, "--lazy", "--no-verify").Dir, tree)
	}
}

func TestRottenImageIsFetchedAgainAndNeverServed(t *testing.T) {
	t.Parallel()
	tree := blobs(1)
	server := imageMirror(t, writeTree(t, tree))
	m := mountSource(t, server.URL, "--no-verify")
	deltafs(t, "verify", m.Dir)
	for _, name := range []string{"a", "c", "f"} {
		spoil(t, m.storedImage(), tree[name])
	}
	server.Set(mirror.Faults{Offline: true})
	m.expectEIO("f", server.URL)
	server.Set(mirror.Faults{})
	server.Reset()
	eventually(t, "a read to repair its block", func() bool {
		data, _ := os.ReadFile(m.Path("a"))
		return string(data) == tree["a"]
	})
	fails(t, "damaged", "verify", m.Dir)
	deltafs(t, "verify", m.Dir, "--repair")
	if sent := server.Bytes("*.sqfs"); sent != 3*32<<10 || !bytes.Equal(testenv.ReadFile(t, m.storedImage()), testenv.ReadFile(t, server.Dir+"/repo-1.sqfs")) {
		t.Errorf("the image differs, or its three chunks cost %d bytes", sent)
	}

	// The list of hashes can rot too.
	m.Unmount()
	testenv.Check(t, os.Truncate(filepath.Dir(m.storedImage())+"/chunks", 100))
	server.Set(mirror.Faults{Offline: true})
	m.Start()
	m.expectBlobs(tree, "a", "c", "f")
}

func TestProgressOfAnotherImageIsNeverServed(t *testing.T) {
	t.Parallel()
	tree, _, m := lazyBlobs(t)
	other := mountSource(t, imageMirror(t, writeTree(t, blobs(2))).URL, "--lazy", "--no-verify")
	other.Read("a")
	m.Unmount()
	for _, name := range []string{"/image", "/present"} {
		testenv.WriteFile(t, filepath.Dir(m.storedImage())+name, testenv.ReadFile(t, filepath.Dir(other.storedImage())+name))
	}
	m.Start()
	expectSameContent(t, m.Dir, writeTree(t, tree))
}

func TestLazyMountWithoutBlockHashes(t *testing.T) {
	t.Parallel()
	tree, key := blobs(1), gnupg.NewKey(t)
	server := mirror.New(t, t.TempDir())
	image := server.Dir + "/repo-20260101.sqfs"
	testenv.Check(t, os.Rename(mksquashfs(t, writeTree(t, tree)), image))
	sums := strings.ReplaceAll(testenv.Run(t, "sha512sum", image), server.Dir+"/", "")
	testenv.WriteFile(t, server.Dir+"/sha512sum.txt", key.ClearSign([]byte(sums)))

	ranged := mountSource(t, server.URL, "--lazy", "--keyring", key.Keyring, "--accept", "unchecked")
	ranged.expectBlobs(tree, "f")
	if sent := server.Bytes("*.sqfs"); sent > lengthOf(t, image)/2 {
		t.Errorf("one file cost %d bytes", sent)
	}

	// A dump that the signed index does not list vouches for nothing.
	deltafs(t, "dump", server.Dir)
	signed := newMount(t, server.URL, "--lazy", "--keyring", key.Keyring)
	if result := signed.Start(); !strings.Contains(result.Stderr, "is downloaded first") || !signed.Status().Complete {
		t.Errorf("the mount is lazy, or does not say why not: %q", result.Stderr)
	}

	// Plain ranges are checked when the last has arrived.
	spoil(t, image, tree["a"])
	fails(t, "does not match", "prefetch", ranged.Dir)
	if ranged.Status().Complete {
		t.Error("a wrong image counts as complete")
	}
}

func TestLazyUpdateReusesWhatTheLazyGenerationHolds(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t)
	deltafs(t, "prefetch", m.Dir, "dir")
	tree["0"] = incompressible(99, 5000)
	publishImage(t, server, writeTree(t, tree), "2")
	server.Reset()
	if report := m.Sync(); report.Route != "lazy" || report.Reused < 2*blobSize-16<<10 {
		t.Errorf("%+v", report)
	}
	deltafs(t, "prefetch", m.Dir, "dir")
	if sent := server.Bytes(); sent > blobSize/4 {
		t.Errorf("%d bytes were sent", sent)
	}
	expectSameContent(t, m.Dir, writeTree(t, tree))
}

func TestLazyBlocksOfATreeObeyTheStallTimeout(t *testing.T) {
	t.Parallel()
	server := imageMirror(t, writeTree(t, blobs(1)), "--format", "dsync")
	m := mountSource(t, server.URL, "--lazy", "--no-verify", "--stall-timeout", "1s")
	server.Set(mirror.Faults{StallAfter: 1})
	m.expectEIO("f", "stalled for 1s")
	if asked := server.Requests(); asked[len(asked)-1].Header.Get("Range") == "" {
		t.Error("the file was not read by blocks")
	}
}

func TestLazyReadAsksPastACacheThatHoldsABadCopy(t *testing.T) {
	t.Parallel()
	tree := blobs(1)
	tree["small"] = tree["a"][:blobSize-1]
	for _, c := range []struct{ format, stored, read string }{{"squashdelta", "repo-1.sqfs", "f"}, {"dsync", "f", "f"}, {"dsync", "small", "small"}} {
		server := imageMirror(t, writeTree(t, tree), "--format", c.format)
		cache, path := mirror.NewCache(t, server.Dir, false), filepath.Join(server.Dir, c.stored)
		good := testenv.ReadFile(t, path)
		spoil(t, path, tree[c.read])
		answer, err := http.Get(cache.URL + "/" + c.stored)
		testenv.Check(t, err)
		testenv.Check(t, answer.Body.Close())
		testenv.WriteFile(t, path, good)
		mountSource(t, cache.URL, "--lazy", "--no-verify").expectBlobs(tree, c.read)
	}
}

func TestLazyReadWaitsForABusyHost(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t)
	server.Set(mirror.Faults{Status: http.StatusTooManyRequests, Times: 6})
	m.expectBlobs(tree, "f")
	if reason := m.Status().LastError; reason != "" {
		t.Error(reason)
	}
}

// The path lies in a large directory, and holds a hard link whose first name is far away.
func TestPrefetchTakesAllThatReachingAPathNeeds(t *testing.T) {
	t.Parallel()
	const path = "large/wanted"
	content := files{"a/first": "shared", path + "/other": "other"}
	for i := range 3000 {
		content[fmt.Sprintf("large/%.16x", sha256Of(fmt.Sprint(i)))] = fmt.Sprint(i)
		content[fmt.Sprintf("between/%d/%d", i/50, i)] = fmt.Sprint(-i)
	}
	tree := writeTree(t, content)
	testenv.Check(t, os.Link(filepath.Join(tree, "a/first"), filepath.Join(tree, path, "second")))
	for format, flags := range map[string][]string{"deltapack": nil, "squashdelta": nil, "dsync": {"--hard-links"}} {
		t.Run(format, func(t *testing.T) {
			server := mirror.New(t, t.TempDir())
			publishTree(t, tree, server.Dir, 1, append(flags, "--format", format)...)
			m := mountSource(t, server.URL, "--no-verify", "--lazy")
			deltafs(t, "prefetch", m.Dir, path)
			server.Set(mirror.Faults{Offline: true})
			expectSameContent(t, m.Path(path), filepath.Join(tree, path))
		})
	}
}
