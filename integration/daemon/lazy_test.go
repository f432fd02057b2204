package daemon

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// lazyBlobs mounts a mirror of blobs lazily.
func lazyBlobs(t testing.TB, flags ...string) (Files, *mirror.Server, *Mount) {
	t.Helper()
	tree := Blobs(1)
	server := ImageMirror(t, WriteTree(t, tree))
	return tree, server, MountSource(t, server.URL, append(flags, "--lazy", "--no-verify")...)
}

func TestLazyMountReadsItsFirstFileForLittle(t *testing.T) {
	t.Parallel()
	server, tree := GentooShapedMirror(t, 10_000)
	share := FirstReadShare(t, server, tree)
	if t.Logf("%.2f%% of the image", share); share > 5 {
		t.Fail()
	}
}

func TestLazyImageSurvivesAKillAndBecomesAnOrdinaryGeneration(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t)
	m.ExpectBlobs(tree, "a")
	Deltafs(t, "prefetch", m.Dir, "dir")
	Fails(t, "nowhere", "prefetch", m.Dir, "nowhere")
	if status := m.Status(); status.Complete || status.BytesPresent < 3*BlobSize {
		t.Fatalf("%+v", status)
	}
	m.Kill()

	server.Set(mirror.Faults{Offline: true})
	m.Start()
	m.ExpectBlobs(tree, "dir/d", "dir/e")
	server.Set(mirror.Faults{})
	Deltafs(t, "prefetch", m.Dir)
	published := testenv.ReadFile(t, server.Dir+"/repo-1.sqfs")
	if sent := server.Bytes("*.sqfs"); !m.Status().Complete || sent > int64(len(published))*5/4 {
		t.Errorf("%d bytes were sent of an image of %d", sent, len(published))
	}
	testenv.Eventually(t, "the image to get its public name", func() bool {
		stored, _ := os.ReadFile(m.Cache + "/repo-current.sqfs")
		return bytes.Equal(stored, published)
	})
}

func TestPrefetchFillsInTheBackground(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t, "--prefetch")
	testenv.Eventually(t, "the image to fill", func() bool { return m.Status().Complete })
	server.Set(mirror.Faults{Offline: true})
	ExpectSameContent(t, m.Dir, WriteTree(t, tree))
}

func TestLazyReadOfABadBlockTriesTheNextMirrorAndThenFails(t *testing.T) {
	t.Parallel()
	tree := Blobs(1)
	first := ImageMirror(t, WriteTree(t, tree))
	second := mirror.New(t, t.TempDir())
	testenv.Check(t, os.CopyFS(second.Dir, os.DirFS(first.Dir)))
	Spoil(t, first.Dir+"/repo-1.sqfs", tree["a"])
	Spoil(t, first.Dir+"/repo-1.sqfs", tree["f"])
	Spoil(t, second.Dir+"/repo-1.sqfs", tree["f"])
	m := MountSource(t, first.URL, "--lazy", "--no-verify", "--mirror", second.URL)
	m.ExpectBlobs(tree, "a")
	m.ExpectEIO("f", "does not match its hash")
	m.ExpectBlobs(tree, "b")
}

func TestLazyMountOfflineReadsWhatIsPresentAndFailsInTime(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t, "--stall-timeout", "1s")
	Deltafs(t, "prefetch", m.Dir, "a")
	server.Set(mirror.Faults{StallAfter: 1})
	m.ExpectEIO("f", server.URL)
	m.ExpectBlobs(tree, "a")
	server.Set(mirror.Faults{})
	testenv.Eventually(t, "the read to work again", func() bool {
		data, _ := os.ReadFile(m.Path("f"))
		return string(data) == tree["f"]
	})
}

func TestLazyMountOfAServerThatIgnoresRangeCostsOneDownload(t *testing.T) {
	t.Parallel()
	tree := WriteTree(t, Blobs(1))
	server := ImageMirror(t, tree)
	m := MountSource(t, server.URL, "--lazy", "--no-verify")
	size := LengthOf(t, server.Dir+"/repo-1.sqfs")
	// First the server changes under a mount, then a new mount meets it so.
	for _, start := range []func(){func() {}, func() { m = MountSource(t, server.URL, "--lazy", "--no-verify") }} {
		server.Set(mirror.Faults{IgnoreRange: true})
		server.Reset()
		start()
		ExpectSameContent(t, m.Dir, tree)
		if sent := server.Bytes("*.sqfs"); sent > size {
			t.Errorf("%d bytes were sent of an image of %d", sent, size)
		}
	}
}

func TestLazyMountCopesWithOddRanges(t *testing.T) {
	t.Parallel()
	tree := WriteTree(t, Blobs(1))
	server := ImageMirror(t, tree)
	for _, faults := range []mirror.Faults{{CapRange: 30_000}, {RejectRange: true}, {GarbleRange: true}, {ShiftRange: 7}, {CutAfter: 100_000}} {
		server.Set(faults)
		ExpectSameContent(t, MountSource(t, server.URL, "--lazy", "--no-verify").Dir, tree)
	}
}

func TestRottenImageIsFetchedAgainAndNeverServed(t *testing.T) {
	t.Parallel()
	tree := Blobs(1)
	server := ImageMirror(t, WriteTree(t, tree))
	m := MountSource(t, server.URL, "--no-verify")
	Deltafs(t, "verify", m.Dir)
	for _, name := range []string{"a", "c", "f"} {
		Spoil(t, m.StoredImage(), tree[name])
	}
	server.Set(mirror.Faults{Offline: true})
	m.ExpectEIO("f", server.URL)
	server.Set(mirror.Faults{})
	server.Reset()
	testenv.Eventually(t, "a read to repair its block", func() bool {
		data, _ := os.ReadFile(m.Path("a"))
		return string(data) == tree["a"]
	})
	Fails(t, "damaged", "verify", m.Dir)
	Deltafs(t, "verify", m.Dir, "--repair")
	if sent := server.Bytes("*.sqfs"); sent != 3*32<<10 || !bytes.Equal(testenv.ReadFile(t, m.StoredImage()), testenv.ReadFile(t, server.Dir+"/repo-1.sqfs")) {
		t.Errorf("the image differs, or its three chunks cost %d bytes", sent)
	}

	// The list of hashes can rot too.
	m.Unmount()
	testenv.Check(t, os.Truncate(filepath.Dir(m.StoredImage())+"/chunks", 100))
	server.Set(mirror.Faults{Offline: true})
	m.Start()
	m.ExpectBlobs(tree, "a", "c", "f")
}

func TestProgressOfAnotherImageIsNeverServed(t *testing.T) {
	t.Parallel()
	tree, _, m := lazyBlobs(t)
	other := MountSource(t, ImageMirror(t, WriteTree(t, Blobs(2))).URL, "--lazy", "--no-verify")
	other.Read("a")
	m.Unmount()
	for _, name := range []string{"/image", "/present"} {
		testenv.WriteFile(t, filepath.Dir(m.StoredImage())+name, testenv.ReadFile(t, filepath.Dir(other.StoredImage())+name))
	}
	m.Start()
	ExpectSameContent(t, m.Dir, WriteTree(t, tree))
}

func TestLazyMountWithoutBlockHashes(t *testing.T) {
	t.Parallel()
	tree, key := Blobs(1), gnupg.NewKey(t)
	server := mirror.New(t, t.TempDir())
	image := server.Dir + "/repo-20260101.sqfs"
	testenv.Check(t, os.Rename(Mksquashfs(t, WriteTree(t, tree)), image))
	sums := strings.ReplaceAll(testenv.Run(t, "sha512sum", image), server.Dir+"/", "")
	testenv.WriteFile(t, server.Dir+"/sha512sum.txt", key.ClearSign([]byte(sums)))

	ranged := MountSource(t, server.URL, "--lazy", "--keyring", key.Keyring, "--accept", "unchecked")
	ranged.ExpectBlobs(tree, "f")
	if sent := server.Bytes("*.sqfs"); sent > LengthOf(t, image)/2 {
		t.Errorf("one file cost %d bytes", sent)
	}

	// A dump that the signed index does not list vouches for nothing.
	Deltafs(t, "dump", server.Dir)
	signed := NewMount(t, server.URL, "--lazy", "--keyring", key.Keyring)
	if result := signed.Start(); !strings.Contains(result.Stderr, "is downloaded first") || !signed.Status().Complete {
		t.Errorf("the mount is lazy, or does not say why not: %q", result.Stderr)
	}

	// Plain ranges are checked when the last has arrived.
	Spoil(t, image, tree["a"])
	Fails(t, "does not match", "prefetch", ranged.Dir)
	if ranged.Status().Complete {
		t.Error("a wrong image counts as complete")
	}
}

func TestLazyUpdateReusesWhatTheLazyGenerationHolds(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t)
	Deltafs(t, "prefetch", m.Dir, "dir")
	tree["0"] = Incompressible(99, 5000)
	PublishImage(t, server, WriteTree(t, tree), "2")
	server.Reset()
	if report := m.Sync(); report.Route != "lazy" || report.Reused < 2*BlobSize-16<<10 {
		t.Errorf("%+v", report)
	}
	Deltafs(t, "prefetch", m.Dir, "dir")
	if sent := server.Bytes(); sent > BlobSize/4 {
		t.Errorf("%d bytes were sent", sent)
	}
	ExpectSameContent(t, m.Dir, WriteTree(t, tree))
}

func TestLazyBlocksOfATreeObeyTheStallTimeout(t *testing.T) {
	t.Parallel()
	server := ImageMirror(t, WriteTree(t, Blobs(1)), "--format", "dsync")
	m := MountSource(t, server.URL, "--lazy", "--no-verify", "--stall-timeout", "1s")
	server.Set(mirror.Faults{StallAfter: 1})
	m.ExpectEIO("f", "stalled for 1s")
	if asked := server.Requests(); asked[len(asked)-1].Header.Get("Range") == "" {
		t.Error("the file was not read by blocks")
	}
}

func TestLazyReadAsksPastACacheThatHoldsABadCopy(t *testing.T) {
	t.Parallel()
	tree := Blobs(1)
	tree["small"] = tree["a"][:BlobSize-1]
	for _, c := range []struct{ format, stored, read string }{{"squashdelta", "repo-1.sqfs", "f"}, {"dsync", "f", "f"}, {"dsync", "small", "small"}} {
		server := ImageMirror(t, WriteTree(t, tree), "--format", c.format)
		cache, path := mirror.NewCache(t, server.Dir, false), filepath.Join(server.Dir, c.stored)
		good := testenv.ReadFile(t, path)
		Spoil(t, path, tree[c.read])
		answer, err := http.Get(cache.URL + "/" + c.stored)
		testenv.Check(t, err)
		testenv.Check(t, answer.Body.Close())
		testenv.WriteFile(t, path, good)
		MountSource(t, cache.URL, "--lazy", "--no-verify").ExpectBlobs(tree, c.read)
	}
}

func TestLazyReadWaitsForABusyHost(t *testing.T) {
	t.Parallel()
	tree, server, m := lazyBlobs(t)
	server.Set(mirror.Faults{Status: http.StatusTooManyRequests, Times: 6})
	m.ExpectBlobs(tree, "f")
	if reason := m.Status().LastError; reason != "" {
		t.Error(reason)
	}
}

// The path lies in a large directory, and holds a hard link whose first name is far away.
func TestPrefetchTakesAllThatReachingAPathNeeds(t *testing.T) {
	t.Parallel()
	const path = "large/wanted"
	content := Files{"a/first": "shared", path + "/other": "other"}
	for i := range 3000 {
		content[fmt.Sprintf("large/%.16x", Sha256Of(fmt.Sprint(i)))] = fmt.Sprint(i)
		content[fmt.Sprintf("between/%d/%d", i/50, i)] = fmt.Sprint(-i)
	}
	tree := WriteTree(t, content)
	testenv.Check(t, os.Link(filepath.Join(tree, "a/first"), filepath.Join(tree, path, "second")))
	for format, flags := range map[string][]string{"deltapack": nil, "squashdelta": nil, "dsync": {"--hard-links"}} {
		t.Run(format, func(t *testing.T) {
			server := mirror.New(t, t.TempDir())
			PublishTree(t, tree, server.Dir, 1, append(flags, "--format", format)...)
			m := MountSource(t, server.URL, "--no-verify", "--lazy")
			Deltafs(t, "prefetch", m.Dir, path)
			server.Set(mirror.Faults{Offline: true})
			ExpectSameContent(t, m.Path(path), filepath.Join(tree, path))
		})
	}
}
