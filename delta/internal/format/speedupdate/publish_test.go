package speedupdate_test

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestPublishedVersionsArriveByPatches(t *testing.T) {
	server := mirror.New(t, t.TempDir())
	c := follow(t, delta.Options{Source: server.URL})
	for i, version := range []string{"v1", "v2", "v3", "v4"} {
		tree := demo(t, version)
		publish(t, publishOptions(tree, server.Dir, version))
		server.Reset()
		report := c.sync()
		c.expect(tree)
		if names, size := dataFiles(server); i > 0 && (len(names) != 1 || size > 3000 || report.Route != "delta" || report.Reused == 0) {
			t.Errorf("%s took %d bytes of %q: %+v", version, size, names, report)
		}
		fresh := follow(t, delta.Options{Source: server.Dir})
		fresh.sync()
		fresh.expect(tree)
	}
	offered, err := c.Offered(t.Context())
	if err != nil || len(offered) != 4 || offered[1].Description != "Release v2" {
		t.Errorf("offered %+v, %v", offered, err)
	}

	op := operationOn(t, server.Dir, "patchv1_v2", "bin/app")
	payload := testenv.ReadFile(t, filepath.Join(server.Dir, "patchv1_v2"))[op.DataOffset:][:op.DataSize]
	patch, err := io.ReadAll(brotli.NewReader(bytes.NewReader(payload)))
	testenv.Check(t, err)
	patchFile := filepath.Join(t.TempDir(), "patch")
	testenv.WriteFile(t, patchFile, patch)
	got := testenv.Run(t, "xdelta3", "-d", "-c", "-s", filepath.Join(demo(t, "v1"), "bin/app"), patchFile)
	if got != string(testenv.ReadFile(t, filepath.Join(demo(t, "v2"), "bin/app"))) {
		t.Error("xdelta3 makes other bytes of the patch")
	}
}

func TestPublishingContinuesAForeignRepository(t *testing.T) {
	server := serveDemo(t, "layout-2021")
	replaceIn(t, filepath.Join(server.Dir, "current"), `"v4"`, `"v3"`)
	c := follow(t, delta.Options{Source: server.URL})
	c.sync()
	publish(t, publishOptions(demo(t, "v2"), server.Dir, "v5"))
	if report := c.sync(); report.Route != "delta" {
		t.Errorf("got %+v", report)
	}
	c.expect(demo(t, "v2"))
}

func TestPatchFollowsDirectoriesThatNoMkdirMade(t *testing.T) {
	tree, dir := t.TempDir(), t.TempDir()
	for _, name := range []string{"gone/below/file", "emptied/file"} {
		testenv.WriteFile(t, filepath.Join(tree, name), nil)
	}
	testenv.WriteFile(t, filepath.Join(tree, "large"), noise(1, 5000))
	publish(t, publishOptions(tree, dir, "1"))
	for range 3 {
		replaceIn(t, filepath.Join(dir, "complete_1.metadata"), `"mkdir"`, `"rm"`)
	}
	testenv.Check(t, os.Remove(filepath.Join(dir, "sha512sum.txt")))
	publish(t, publishOptions(tree, dir, "1"))
	c := follow(t, delta.Options{Source: dir})
	c.sync()

	for _, name := range []string{"gone", "emptied/file"} {
		testenv.Check(t, os.RemoveAll(filepath.Join(tree, name)))
	}
	publish(t, publishOptions(tree, dir, "2"))
	c.sync()
	c.expect(tree)
	if op := operationOn(t, dir, "patch1_2", "emptied"); op.Type != "mkdir" {
		t.Errorf("a chain from nothing has %+v for the empty directory", op)
	}
}

func TestLinksArePublishedAsCopies(t *testing.T) {
	tree, dir, want := t.TempDir(), t.TempDir(), filepath.Join(t.TempDir(), "copy")
	testenv.WriteFile(t, filepath.Join(tree, "a/b/file"), []byte("text"))
	for link, target := range map[string]string{"a/b/same": "./file", "dir": "a/b/", "again": "dir", "up": "again/../b/same"} {
		testenv.Check(t, os.Symlink(target, filepath.Join(tree, link)))
	}
	testenv.Run(t, "cp", "-rL", tree, want)
	publish(t, publishOptions(tree, dir, "1"))
	c := follow(t, delta.Options{Source: dir})
	c.sync()
	c.expect(want)

	for _, target := range []string{"bad", "..", "../../outside", filepath.Join(want, "up")} {
		link := filepath.Join(tree, "a/bad")
		testenv.Check(t, os.Symlink(target, link))
		_, err := delta.Publish(t.Context(), publishOptions(tree, dir, "2"))
		expectError(t, err, `"a/bad" is a link`)
		testenv.Check(t, os.Remove(link))
	}
}

func listing(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	testenv.Check(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func TestOldPackagesStayForOneMoreRun(t *testing.T) {
	server := mirror.New(t, t.TempDir())
	lazy := follow(t, delta.Options{Source: server.URL, Lazy: true})
	for _, version := range []string{"v1", "v2", "v3", "v4"} {
		options := publishOptions(demo(t, version), server.Dir, version)
		options.Keep = 1
		if publish(t, options); version == "v1" {
			lazy.sync()
		}
	}
	names := slices.DeleteFunc(listing(t, server.Dir), func(name string) bool { return strings.Contains(name, ".") })
	if !slices.Equal(names, []string{"complete_v3", "complete_v4", "current", "packages", "patchv2_v3", "patchv3_v4", "versions"}) {
		t.Errorf("the mirror has %q", names)
	}
	if got := lazy.read("data/same.txt"); len(got) != 3150 {
		t.Errorf("an unchanged file of a pruned version has %d bytes", len(got))
	}
	lazy.sync()
	lazy.expect(demo(t, "v4"))
}

func TestRefusedPublicationLeavesTheMirrorAsItWas(t *testing.T) {
	dir := t.TempDir()
	publish(t, publishOptions(demo(t, "s1"), dir, "1"))
	before := listing(t, dir)
	linked, tree := t.TempDir(), demo(t, "s2")
	testenv.Check(t, os.Symlink("target", filepath.Join(linked, "link")))
	zstd := publishOptions(tree, dir, "2")
	zstd.Compression = "zstd"
	for cause, options := range map[string]delta.PublishOptions{
		"already has version 1": publishOptions(tree, dir, "1"),
		"only letters":          publishOptions(tree, dir, "2+"),
		`"link" is a link`:      publishOptions(linked, dir, "2"),
		"mirror, not a tree":    publishOptions(dir, dir, "2"),
		"brotli":                zstd,
		"not UTF-8":             publishOptions(tree, dir, "2\xe9"),
	} {
		_, err := delta.Publish(t.Context(), options)
		expectError(t, err, cause)
		if after := listing(t, dir); !slices.Equal(after, before) {
			t.Errorf("%s: the mirror has %q", cause, after)
		}
	}
}

func TestPublisherKilledBeforeThePlainIndexFiles(t *testing.T) {
	dir := t.TempDir()
	publish(t, publishOptions(demo(t, "s1"), dir, "1"))
	stale := testenv.ReadFile(t, filepath.Join(dir, "current"))
	options := publishOptions(demo(t, "s2"), dir, "2")
	publish(t, options)
	testenv.WriteFile(t, filepath.Join(dir, "current"), stale)
	if report := follow(t, delta.Options{Source: dir}).sync(); report.Version != "2" {
		t.Errorf("a client got %+v", report)
	}
	publish(t, options)
	if bytes.Equal(testenv.ReadFile(t, filepath.Join(dir, "current")), stale) {
		t.Error("the next run did not mend the mirror")
	}
}

func TestSignatureVouchesForIndexAndMetadata(t *testing.T) {
	key := gnupg.NewKey(t)
	server := serveDemo(t, "written-spec")
	sign := func(names ...string) {
		for i, name := range names {
			names[i] = filepath.Join(server.Dir, name)
		}
		sums := strings.ReplaceAll(testenv.Run(t, "sha512sum", names...), server.Dir+"/", "")
		testenv.WriteFile(t, filepath.Join(server.Dir, "sha512sum.txt"), key.ClearSign([]byte(sums)))
	}
	c := follow(t, delta.Options{Source: server.URL, Keyring: key.Keyring})
	refused := func(cause string) {
		t.Helper()
		_, err := c.Sync(t.Context())
		expectError(t, err, cause)
	}
	refused("sha512sum.txt")
	sign("current", "packages", "versions", "complete_s1.metadata")
	refused("patchs1_s2.metadata")
	sign("current", "packages", "versions", "complete_s1.metadata", "patchs1_s2.metadata")
	for _, name := range []string{"current", "packages", "patchs1_s2.metadata"} {
		path := filepath.Join(server.Dir, name)
		replaceIn(t, path, "{", "{ ")
		refused(name)
		replaceIn(t, path, "{ ", "{")
	}
	c.sync()
	c.expect(demo(t, "s2"))

	options := publishOptions(demo(t, "v1"), server.Dir, "s3")
	options.SignKeys = []string{key.SecretFile()}
	publish(t, options)
	c.sync()
	c.expect(options.Source)
}

func TestInspect(t *testing.T) {
	for path, want := range map[string]string{"": "patchv3_v4", "patchv1_v2": "2 rmdir", "complete_v1.metadata": "standalone"} {
		var out strings.Builder
		testenv.Check(t, delta.Inspect(t.Context(), &out, delta.InspectOptions{Path: demo(t, "layout-2021/"+path)}))
		if !strings.Contains(out.String(), want) {
			t.Errorf("%q lacks %q:\n%s", path, want, &out)
		}
	}
}

func TestForeignRepositoryThatLacksAFileKeepsItsPackages(t *testing.T) {
	server := serveDemo(t, "layout-2021")
	current := filepath.Join(server.Dir, "current")
	testenv.Check(t, os.Rename(current, current+".away"))
	_, err := delta.Publish(t.Context(), publishOptions(demo(t, "v2"), server.Dir, "v5"))
	expectError(t, err, `no file called "current"`)

	testenv.Check(t, os.Rename(current+".away", current))
	testenv.Check(t, os.Remove(filepath.Join(server.Dir, "versions")))
	publish(t, publishOptions(demo(t, "v4"), server.Dir, "v4"))
	c := follow(t, delta.Options{Source: server.URL})
	c.sync()
	c.expect(demo(t, "v4"))
}

func TestRepositoryWithoutAChangelogKeepsItsVersions(t *testing.T) {
	dir := serveDemo(t, "layout-2021").Dir
	testenv.Check(t, os.Remove(filepath.Join(dir, "versions")))
	options := publishOptions(demo(t, "s1"), dir, "v5")
	options.Accept = []delta.Risk{delta.RiskShrink}
	for _, options.Keep = range []int{5, 1} {
		_, err := delta.Publish(t.Context(), publishOptions(options.Source, dir, "v2"))
		expectError(t, err, "already has version v2")
		publish(t, options)
		offered, err := follow(t, delta.Options{Source: dir}).Offered(t.Context())
		if err != nil || len(offered) != options.Keep {
			t.Errorf("keeping %d leaves %+v, %v", options.Keep, offered, err)
		}
	}
	_, err := delta.Publish(t.Context(), publishOptions(options.Source, dir, "v2"))
	expectError(t, err, "already has version v2")
}

func TestPurgeLeavesNoPatch(t *testing.T) {
	dir := t.TempDir()
	publish(t, publishOptions(demo(t, "s1"), dir, "1"))
	options := publishOptions(demo(t, "s2"), dir, "2")
	options.Purge = true
	publish(t, options)
	names := slices.DeleteFunc(listing(t, dir), func(name string) bool { return strings.Contains(name, ".") })
	if !slices.Equal(names, []string{"complete_2", "current", "packages", "versions"}) {
		t.Errorf("the mirror has %q", names)
	}
}
