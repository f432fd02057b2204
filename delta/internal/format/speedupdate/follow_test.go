package speedupdate_test

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestCheapestPathIsTaken(t *testing.T) {
	for _, layout := range []string{"layout-2018", "layout-2021"} {
		for path, want := range map[[2]string]string{
			{"", "v3"}: "complete_v1 patchv1_v2 patchv2_v3", {"v1", "v3"}: "patchv1_v2 patchv2_v3", {"v3", "v1"}: "complete_v1",
		} {
			server := serveDemo(t, layout)
			c := follow(t, delta.Options{Source: server.URL})
			if path[0] != "" {
				c.pin(path[0])
			}
			server.Reset()
			c.pin(path[1])
			if names, _ := dataFiles(server); strings.Join(names, " ") != want {
				t.Errorf("%s, %q: fetched %q, want %s", layout, path, names, want)
			}
			c.expect(demo(t, path[1]))
			if kept := len(c.Kept()); path[0] == "" && kept > 1 {
				t.Errorf("%d versions were built", kept)
			}
		}
	}
}

func TestEveryKindOfPatchApplies(t *testing.T) {
	for _, layout := range []string{"layout-2018", "layout-2021"} {
		for _, lazy := range []bool{false, true} {
			server := serveDemo(t, layout)
			c := follow(t, delta.Options{Source: server.URL, Lazy: lazy})
			for _, version := range []string{"v1", "v2", "v3", "v4"} {
				c.pin(version)
				c.restart()
				c.expect(demo(t, version))
			}
			if names, _ := dataFiles(server); !slices.Equal(names, []string{"complete_v1", "patchv1_v2", "patchv2_v3", "patchv3_v4"}) {
				t.Errorf("%s, lazy %v: fetched %q", layout, lazy, names)
			}
		}

		server := serveDemo(t, layout)
		replaceIn(t, filepath.Join(server.Dir, "packages"), `"to": "v2"`, `"to": "gone"`)
		c := follow(t, delta.Options{Source: server.URL})
		c.pin("v1")
		c.pin("v3")
		c.expect(demo(t, "v3"))
	}
}

func TestDamagedPayloadIsRecoveredFromItsOwnRange(t *testing.T) {
	server := serveDemo(t, "layout-2018")
	c := follow(t, delta.Options{Source: server.URL})
	c.pin("v3")
	flipByte(t, filepath.Join(server.Dir, "patchv3_v4"), operationOn(t, server.Dir, "patchv3_v4", "data/big.txt").DataOffset)
	server.Reset()
	c.pin("v4")
	c.expect(demo(t, "v4"))
	if got, want := server.Bytes("complete_v?"), operationOn(t, server.Dir, "complete_v4", "data/big.txt").DataSize; got != want {
		t.Errorf("recovery fetched %d bytes, want %d", got, want)
	}
}

func TestDamagedStandalonePackageIsMendedFromAnotherChain(t *testing.T) {
	server := serveDemo(t, "layout-2018")
	flipByte(t, filepath.Join(server.Dir, "complete_v4"), operationOn(t, server.Dir, "complete_v4", "bin/app").DataOffset)
	c := follow(t, delta.Options{Source: server.URL})
	c.sync()
	c.expect(demo(t, "v4"))
	if got, want := server.Bytes("complete_v1"), operationOn(t, server.Dir, "complete_v1", "bin/app").DataSize; got != want {
		t.Errorf("recovery fetched %d bytes, want %d", got, want)
	}
}

func TestCorruptMirrorIsPassedOver(t *testing.T) {
	bad, good := serveDemo(t, "written-spec"), serveDemo(t, "written-spec")
	bad.Set(mirror.Faults{Match: "*s?", Corrupt: true})
	c := follow(t, delta.Options{Source: bad.URL, Mirrors: []string{good.URL}})
	c.sync()
	c.expect(demo(t, "s2"))
}

// rot damages the cache's copy of a file.
func rot(t *testing.T, c *client, content []byte) {
	found := false
	testenv.Check(t, filepath.WalkDir(c.options.Cache, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if i := bytes.Index(testenv.ReadFile(t, path), content[:1000]); i >= 0 {
				flipByte(t, path, int64(i))
				found = true
			}
		}
		return err
	}))
	if !found {
		t.Fatal("the cache lacks the file")
	}
}

func TestRottenFileIsRebuiltFromItsOwnRanges(t *testing.T) {
	for situation, use := range map[string]func(*client){
		"read":  func(c *client) { c.expect(demo(t, "v1")) },
		"patch": func(c *client) { c.pin("v2"); c.expect(demo(t, "v2")) },
		"repair": func(c *client) {
			c.lease(func(l *delta.Lease) {
				if result, err := l.Verify(t.Context(), true); err != nil || result.Repaired != 24000 {
					t.Errorf("got %+v, %v", result, err)
				}
			})
		},
	} {
		server := serveDemo(t, "layout-2018")
		c := follow(t, delta.Options{Source: server.URL})
		c.pin("v1")
		c.restart()
		rot(t, c, testenv.ReadFile(t, filepath.Join(demo(t, "v1"), "bin/app")))
		server.Reset()
		use(c)
		if got, want := server.Bytes("complete_v?"), operationOn(t, server.Dir, "complete_v1", "bin/app").DataSize; got != want {
			t.Errorf("%s: fetched %d bytes, want %d", situation, got, want)
		}
	}
}

func TestLazyReadFetchesOnlyThatFile(t *testing.T) {
	server := serveDemo(t, "layout-2018")
	c := follow(t, delta.Options{Source: server.URL, Lazy: true})
	c.pin("v1")
	c.pin("v2")
	if names, _ := dataFiles(server); len(names) > 0 {
		t.Fatalf("fetched %q before any read", names)
	}
	c.read("README")
	want := operationOn(t, server.Dir, "complete_v1", "README").DataSize + operationOn(t, server.Dir, "patchv1_v2", "README").DataSize
	if _, got := dataFiles(server); got != want {
		t.Errorf("fetched %d bytes, want %d", got, want)
	}

	server.Reset()
	c.lease(func(l *delta.Lease) { testenv.Check(t, l.Prefetch(t.Context())) })
	if requests := len(server.Requests()); requests > 6 {
		t.Errorf("prefetching took %d requests", requests)
	}
	server.Set(mirror.Faults{Offline: true})
	c.expect(demo(t, "v2"))
}

func TestServerThatIgnoresRangesSendsAPackageFewTimes(t *testing.T) {
	for lazy, times := range map[bool]int64{false: 1, true: 2} {
		server := serveDemo(t, "layout-2018")
		server.Set(mirror.Faults{IgnoreRange: true})
		c := follow(t, delta.Options{Source: server.URL, Lazy: lazy})
		c.sync()
		c.expect(demo(t, "v4"))
		if _, size := dataFiles(server); size > times*int64(len(testenv.ReadFile(t, filepath.Join(server.Dir, "complete_v4")))) {
			t.Errorf("lazy %v: fetched %d bytes", lazy, size)
		}
	}
}

func TestInterruptedUpdateResumesWithinALargePayload(t *testing.T) {
	tree, server := t.TempDir(), mirror.New(t, t.TempDir())
	const small, large, cut = 300_000, 1_500_000, 1_200_000
	testenv.WriteFile(t, filepath.Join(tree, "a"), noise(1, small))
	testenv.WriteFile(t, filepath.Join(tree, "b"), noise(2, large))
	publish(t, publishOptions(tree, server.Dir, "1"))

	server.Set(mirror.Faults{Match: "complete_1", StallAfter: cut})
	c := follow(t, delta.Options{Source: server.URL})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	go func() {
		for ; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
			if spooled(c.options.Cache) > cut-small-100_000 {
				cancel()
			}
		}
	}()
	_, err := c.Sync(ctx)
	cancel()
	expectError(t, err, "canceled")

	c.restart()
	server.Set(mirror.Faults{})
	server.Reset()
	c.sync()
	c.expect(tree)
	if _, size := dataFiles(server); size > small+large-cut+110_000 {
		t.Errorf("fetched %d bytes again", size)
	}
}

func spooled(cache string) (size int64) {
	_ = filepath.Walk(cache, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && strings.HasPrefix(info.Name(), "payload-") {
			size += info.Size()
		}
		return nil
	})
	return size
}

func TestBadRepositoryNamesTheFileAndChangesNothing(t *testing.T) {
	const metadata = "patchs1_s2.metadata"
	patch, otherSum := operationOn(t, demo(t, "written-spec"), "patchs1_s2", "doc/text.txt"), strings.Repeat("0", 40)
	for _, c := range []struct{ file, old, replacement, cause string }{
		{metadata, `"keep.txt"`, `"../keep.txt"`, "escapes"},
		{metadata, `"keep.txt"`, `"..\\keep.txt"`, "escapes"},
		{metadata, `"keep.txt"`, `"/etc/keep.txt"`, "escapes"},
		{metadata, `"keep.txt"`, `"doc/text.txt/below"`, "doc/text.txt"},
		{metadata, `"from": "s1"`, `"from": "s0"`, "s0"},
		{metadata, `"check"`, `"chmod"`, "unknown"},
		{metadata, `"check",`, `"check", "sliceHandler": "ue4",`, "unknown"},
		{metadata, `"check",`, `"check", "slice": "a",`, "whole file"},
		{metadata, `"check",`, `"check"`, "malformed JSON"},
		{metadata, `"dataOffset": "0"`, `"dataOffset": "1"`, "outside the package"},
		{metadata, `"dataOffset": "0"`, `"dataOffset": "-1"`, "not a size"},
		{metadata, `"finalSha1"`, `"other"`, "missing"},
		{metadata, `"dataSha1": "`, `"dataSha1": "0`, "SHA-1"},
		{metadata, `"brotli"`, `"bzip2"`, "unknown"},
		{metadata, patch.FinalSha1, otherSum, "does not match"},
		{metadata, `"finalSize": "` + patch.FinalSize, `"finalSize": "100`, "expands"},
		{metadata, patch.LocalSha1, otherSum, "doc/text.txt"},
		{"packages", `"s2"`, `"../s2"`, "name of a version"},
		{"packages", `"1"`, `"2"`, "layout version"},
		{"packages", `"s2"`, `"s3"`, "no packages lead"},
		{"current", `}`, ``, "malformed JSON"},
	} {
		t.Run(c.replacement, func(t *testing.T) {
			t.Parallel()
			server := serveDemo(t, "written-spec")
			client := follow(t, delta.Options{Source: server.URL})
			client.pin("s1")
			replaceIn(t, filepath.Join(server.Dir, c.file), c.old, c.replacement)
			_, err := client.Pin(t.Context(), "s2")
			expectError(t, err, c.cause, strings.TrimSuffix(c.file, ".metadata"))
			client.expect(demo(t, "s1"))
		})
	}
}

func TestIndexAsPeopleSaveIt(t *testing.T) {
	server := serveDemo(t, "written-spec")
	for _, name := range []string{"current", "packages", "patchs1_s2.metadata"} {
		path := filepath.Join(server.Dir, name)
		testenv.WriteFile(t, path, append([]byte("\ufeff"), bytes.ReplaceAll(testenv.ReadFile(t, path), []byte("\n"), []byte("\r\n"))...))
	}
	sum := operationOn(t, demo(t, "written-spec"), "patchs1_s2", "doc/text.txt").FinalSha1
	replaceIn(t, filepath.Join(server.Dir, "patchs1_s2.metadata"), sum, strings.ToUpper(sum))
	testenv.Check(t, os.Remove(filepath.Join(server.Dir, "versions")))
	c := follow(t, delta.Options{Source: server.URL + "/"})
	c.sync()
	c.expect(demo(t, "s2"))
}

func TestOlderSpellingAndABadChangelogAreAccepted(t *testing.T) {
	server := serveDemo(t, "written-spec")
	metadata := filepath.Join(server.Dir, "patchs1_s2.metadata")
	replaceIn(t, metadata, `"vcdiff"`, `"xdelta"`)
	kept := operationOn(t, server.Dir, "patchs1_s2", "keep.txt")
	replaceIn(t, metadata, `"check",`, fmt.Sprintf(`"patch", "dataOffset": "0", "dataSize": "0", "dataSha1": "", "dataCompression": "",
		"patchType": "", "localSize": %q, "localSha1": %q,`, kept.FinalSize, kept.FinalSha1))
	replaceIn(t, filepath.Join(server.Dir, "versions"), "]", "")
	c := follow(t, delta.Options{Source: server.URL})
	c.sync()
	c.expect(demo(t, "s2"))
}

func TestBadCopiesInACacheAreAskedForAgain(t *testing.T) {
	for _, lazy := range []bool{false, true} {
		dir := demo(t, "written-spec")
		cache := mirror.NewCache(t, dir, false)
		for _, name := range []string{"complete_s1", "patchs1_s2", "patchs1_s2.metadata"} {
			cache.Hold(name, bytes.Repeat([]byte("?"), len(testenv.ReadFile(t, filepath.Join(dir, name)))))
		}
		c := follow(t, delta.Options{Source: cache.URL, Lazy: lazy})
		c.sync()
		c.expect(demo(t, "s2"))
	}
}
