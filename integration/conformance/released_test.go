package conformance

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// releasedTree has a private file where the format holds modes. In deltapack, version 1 adds
// so much text that its patch is of the first kind, and version 2 so little that it is of the second.
func releasedTree(t *testing.T, format ConformingFormat, version int) string {
	tree := format.MakeTree(t, ReleasedBlobs(version))
	if slices.Contains([]string{"squashdelta", "slicesync", "deltapack"}, format.Name) {
		testenv.Check(t, os.Chmod(filepath.Join(tree, "first"), 0o600))
	}
	for i := 0; format.Name == "deltapack" && version > 0 && i < 300; i++ {
		text := strings.Repeat(fmt.Sprintf("This is a line of note %d.\n", i), 160)
		if i%30 == 0 {
			text += fmt.Sprintln("It is of version", version)
		}
		testenv.WriteFile(t, filepath.Join(tree, "notes", fmt.Sprint(i)), []byte(text))
	}
	return tree
}

func TestCachesAndMirrorsOfEarlierReleasesStillWork(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	if release := os.Getenv("DELTAFS_RELEASE"); release != "" {
		writeRelease(t, release)
	}
	archives, _ := filepath.Glob("../testdata/released/*.tar.xz")
	if len(archives) == 0 {
		t.Fatal("the archives are missing")
	}
	for _, archive := range archives {
		root := testenv.Unpack(t, archive)
		for _, format := range ConformingFormats() {
			if _, err := os.Stat(filepath.Join(root, format.Name)); err != nil {
				continue // The archive was written for other formats.
			}
			t.Run(filepath.Base(archive)+"/"+format.Name, func(t *testing.T) {
				t.Parallel()
				useReleased(t, format, root)
			})
		}
	}
}

var loopbackURL = regexp.MustCompile(`http://127\.0\.0\.1:\d+`)

// mountReleased mounts a cache of an archive, or returns nil if the archive has no such cache.
func mountReleased(t *testing.T, server *mirror.Server, cache string, flags ...string) *Mount {
	state := filepath.Join(cache, "deltafs/default/state.json")
	text, err := os.ReadFile(state)
	if err != nil {
		return nil
	}
	// The mirror cannot have its old port again, and must be the same source.
	testenv.WriteFile(t, state, loopbackURL.ReplaceAll(text, loopbackURL.Find([]byte(server.URL))))
	return MountSource(t, server.URL, append(flags, "--cache", cache)...)
}

// signAnew makes a mirror's index that of another key, for an archive that lacks the secret one.
func signAnew(t *testing.T, dir, secret string) {
	signer, err := pgp.LoadSigner(t.Context(), secret)
	testenv.Check(t, err)
	path, signed := filepath.Join(dir, RepomdPath+".asc"), []byte(nil)
	if repomd, absent := os.ReadFile(filepath.Join(dir, RepomdPath)); absent == nil {
		signed, err = signer.DetachSign(t.Context(), repomd)
	} else {
		path = filepath.Join(dir, "sha512sum.txt")
		var index *pgp.Cleartext
		if index, err = pgp.ParseCleartext(testenv.ReadFile(t, path)); err == nil {
			signed, err = signer.ClearSign(t.Context(), index.Text, "")
		}
	}
	testenv.Check(t, err)
	testenv.WriteFile(t, path, signed)
}

func useReleased(t *testing.T, format ConformingFormat, root string) {
	at := func(name string) string { return filepath.Join(root, format.Name, name) }
	keyring, publishFlags := filepath.Join(root, "public.asc"), []string{"--sign-key", filepath.Join(root, "secret.asc")}
	var next string
	var lostKey bool
	if _, err := os.Stat(publishFlags[1]); err == nil {
		next = releasedTree(t, format, 3)
	} else {
		Deltafs(t, "keygen", at("secret"), at("keyring"))
		testenv.WriteFile(t, at("keyring"), append(testenv.ReadFile(t, at("keyring")), testenv.ReadFile(t, keyring)...))
		keyring, publishFlags = at("keyring"), []string{"--sign-key", at("secret")}
		next = format.MakeTree(t, ReleasedBlobs(3))
		lostKey = true
	}
	server := mirror.New(t, at("mirror"))

	server.Set(mirror.Faults{Offline: true})
	offline := mountReleased(t, server, at("cache"), "--keyring", keyring)
	ExpectSameContent(t, offline.Dir, at("tree"), format.Ignore...)
	Deltafs(t, "verify", offline.Dir)
	Deltafs(t, "diff", offline.Dir, "1", "2")
	behind := mountReleased(t, server, at("behind"), "--keyring", keyring)
	bounded := mountReleased(t, server, at("bounded"), "--keyring", keyring, "--lazy", "--cache-size", "8M")
	if bounded != nil {
		ExpectSameContent(t, bounded.Path(prefetchedOf(format)), filepath.Join(at("tree"), prefetchedOf(format)))
	}

	server.Set(mirror.Faults{})
	if behind != nil {
		behind.ExpectVersion("0")
		server.Reset()
		route := behind.Sync().Route
		if patches := patchKinds(t, server); format.Name == "deltapack" && patches != "12" {
			t.Errorf("route %s read patches of the kinds %q", route, patches)
		}
	}
	mounts := slices.DeleteFunc([]*Mount{
		offline, behind, bounded, MountSource(t, server.URL, "--keyring", keyring), mountReleased(t, server, at("lazy"), "--keyring", keyring, "--lazy"),
	}, func(m *Mount) bool { return m == nil })
	for _, m := range mounts {
		ExpectSameContent(t, m.Dir, at("tree"), format.Ignore...)
	}
	if lostKey {
		signAnew(t, server.Dir, at("secret"))
	}
	Deltafs(t, append([]string{"publish", next, server.Dir, "--name", "blobs", "--version", "3"}, publishFlags...)...)
	for _, m := range mounts {
		m.Sync()
		ExpectSameContent(t, m.Dir, next, format.Ignore...)
	}
}

// patchKinds returns the numbers in the first lines of the deltapack patches that were sent.
func patchKinds(t *testing.T, server *mirror.Server) string {
	var kinds []byte
	for _, name := range server.Names() {
		if strings.HasSuffix(name, ".patch") {
			kinds = append(kinds, testenv.ReadFile(t, filepath.Join(server.Dir, name))[len("deltapack patch ")])
		}
	}
	slices.Sort(kinds)
	return string(kinds)
}

func prefetchedOf(format ConformingFormat) string {
	if format.Name == "deltarepo" {
		return ReleasedBlobs(3)[0].Path()
	}
	return "blob0/blob03"
}

// writeRelease writes the archive of a release, which each one that changes what it stores
// must have. Run the test above alone, with DELTAFS_RELEASE naming a binary that ends in -COMMIT.
func writeRelease(t *testing.T, release string) {
	defer func(current, daemon string) { Binary, DaemonBinary = current, daemon }(Binary, DaemonBinary)
	Binary, DaemonBinary = release, release
	root := t.TempDir()
	secret, keyring := filepath.Join(root, "secret.asc"), filepath.Join(root, "public.asc")
	Deltafs(t, "keygen", secret, keyring)
	for _, format := range ConformingFormats() {
		if strings.Contains(Deltafs(t, "publish", "--help").Stdout, format.Name) {
			writeReleased(t, format, filepath.Join(root, format.Name), secret, keyring)
		}
	}
	commit := release[strings.LastIndex(release, "-")+1:]
	testenv.Run(t, "tar", "-cJf", "../testdata/released/"+commit+".tar.xz", "--numeric-owner", "-C", root, ".")
}

func writeReleased(t *testing.T, format ConformingFormat, dir, secret, keyring string) {
	at := func(name string) string { return filepath.Join(dir, name) }
	server := mirror.New(t, at("mirror"))
	var tree string
	for version, cache := range []string{"behind", "cache", "cache"} {
		tree = releasedTree(t, format, version)
		Deltafs(t, "publish", tree, at("mirror"), "--format", format.Name, "--name", "blobs", "--version", fmt.Sprint(version), "--sign-key", secret)
		m := MountSource(t, server.URL, "--keyring", keyring, "--cache", at(cache))
		m.Sync()
		Deltafs(t, "prefetch", m.Dir)
		m.Unmount()
	}
	testenv.Run(t, "cp", "-a", tree, at("tree"))
	m := MountSource(t, server.URL, "--keyring", keyring, "--cache", at("lazy"), "--lazy")
	if m.Status().Complete {
		t.Fatalf("the lazy %s cache is complete", format.Name)
	}
	m.Unmount()
	if strings.Contains(Deltafs(t, "mount", "--help").Stdout, "--cache-size") {
		m := MountSource(t, server.URL, "--keyring", keyring, "--cache", at("bounded"), "--lazy", "--cache-size", "8M")
		Deltafs(t, "prefetch", m.Dir, prefetchedOf(format))
		m.Unmount()
	}
}
