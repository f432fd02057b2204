package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/rpmrepo"
)

// Each archive in testdata/released was written by a release, and is never changed.
// It holds public.asc and, for each format, a directory with:
//
//	mirror   versions 1 and 2, signed
//	tree     version 2
//	cache    both versions, complete
//	lazy     version 2, as a lazy mount left it

func releasedBlobs(version int) (blobs []rpmrepo.Package) {
	for i := range 4 {
		content := incompressible(byte(version+i), 40<<10)
		blobs = append(blobs, rpmrepo.Package{Name: fmt.Sprintf("blob%02d", version+i), Version: "1", Content: []byte(content)})
	}
	return blobs
}

func TestCachesAndMirrorsOfEarlierReleasesStillWork(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	if name := os.Getenv("DELTAFS_WRITE_RELEASED"); name != "" {
		writeReleased(t, "testdata/released/"+name+".tar.xz")
	}
	archives, _ := filepath.Glob("testdata/released/*.tar.xz")
	if len(archives) == 0 {
		t.Fatal("the archives are missing")
	}
	for _, archive := range archives {
		root := testenv.Unpack(t, archive)
		for _, format := range conformingFormats() {
			if _, err := os.Stat(filepath.Join(root, format.name)); err != nil {
				continue // The archive was written for other formats.
			}
			t.Run(filepath.Base(archive)+"/"+format.name, func(t *testing.T) {
				t.Parallel()
				useReleased(t, format, filepath.Join(root, format.name), filepath.Join(root, "public.asc"))
			})
		}
	}
}

func useReleased(t *testing.T, format conformingFormat, dir, oldKey string) {
	secret, keyring := filepath.Join(dir, "secret"), filepath.Join(dir, "keyring")
	deltafs(t, "keygen", secret, keyring)
	testenv.WriteFile(t, keyring, append(testenv.ReadFile(t, keyring), testenv.ReadFile(t, oldKey)...))
	server := mirror.New(t, filepath.Join(dir, "mirror"))

	server.Set(mirror.Faults{Offline: true})
	offline := mountSource(t, server.URL, "--keyring", keyring, "--cache", filepath.Join(dir, "cache"))
	expectSameContent(t, offline.Dir, filepath.Join(dir, "tree"), format.ignore...)
	deltafs(t, "verify", offline.Dir)
	deltafs(t, "diff", offline.Dir, "1", "2")

	server.Set(mirror.Faults{})
	mounts := []*mount{
		offline, mountSource(t, server.URL, "--keyring", keyring),
		mountSource(t, server.URL, "--keyring", keyring, "--cache", filepath.Join(dir, "lazy"), "--lazy"),
	}
	for _, m := range mounts {
		expectSameContent(t, m.Dir, filepath.Join(dir, "tree"), format.ignore...)
	}
	next := format.makeTree(t, releasedBlobs(6))
	deltafs(t, "publish", next, server.Dir, "--format", format.name, "--name", "blobs", "--version", "3", "--sign-key", secret)
	for _, m := range mounts {
		m.Sync()
		expectSameContent(t, m.Dir, next, format.ignore...)
	}
}

// writeReleased writes a new archive, as a release that changes what it stores must.
// DELTAFS_WRITE_FORMAT limits it to one format.
func writeReleased(t *testing.T, archive string) {
	root, secret := t.TempDir(), filepath.Join(t.TempDir(), "secret")
	keyring := filepath.Join(root, "public.asc")
	deltafs(t, "keygen", secret, keyring)
	for _, format := range conformingFormats() {
		if only := os.Getenv("DELTAFS_WRITE_FORMAT"); only != "" && only != format.name {
			continue
		}
		at := func(name string) string { return filepath.Join(root, format.name, name) }
		server := mirror.New(t, at("mirror"))
		var tree string
		for version := 1; version <= 2; version++ {
			tree = format.makeTree(t, releasedBlobs(version))
			deltafs(t, "publish", tree, at("mirror"), "--format", format.name, "--name", "blobs", "--version", fmt.Sprint(version), "--sign-key", secret)
			m := mountSource(t, server.URL, "--keyring", keyring, "--cache", at("cache"))
			m.Sync()
			deltafs(t, "prefetch", m.Dir)
			m.Unmount()
		}
		testenv.Run(t, "cp", "-a", tree, at("tree"))
		m := mountSource(t, server.URL, "--keyring", keyring, "--cache", at("lazy"), "--lazy")
		if m.Status().Complete {
			t.Fatalf("the lazy %s cache is complete", format.name)
		}
		m.Unmount()
	}
	testenv.Run(t, "tar", "-cJf", archive, "--numeric-owner", "-C", root, ".")
}
