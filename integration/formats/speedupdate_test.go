package formats

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/gnupg"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
	"github.com/deltafs/deltafs/internal/testenv/speedrepo"
)

// speedupdateMirror serves a copy of a demo repository, with v1 as its current version.
func speedupdateMirror(t *testing.T, layout string) *mirror.Server {
	server := mirror.New(t, t.TempDir())
	testenv.Check(t, os.CopyFS(server.Dir, os.DirFS(speedrepo.Demo(t, layout))))
	setSpeedupdateCurrent(t, server, "v1")
	return server
}

func setSpeedupdateCurrent(t *testing.T, server *mirror.Server, version string) {
	testenv.WriteFile(t, filepath.Join(server.Dir, "current"), []byte(`{"version":"1","current":{"revision":"`+version+`","description":""}}`))
	server.Reset()
}

func expectSpeedupdateData(t *testing.T, server *mirror.Server, want ...string) {
	t.Helper()
	got := slices.DeleteFunc(server.Names(), func(name string) bool { return !strings.Contains(name, "_") || strings.HasSuffix(name, ".metadata") })
	if !slices.Equal(got, want) {
		t.Errorf("fetched the packages %q, want %q", got, want)
	}
}

func TestSpeedupdateMountSkipsVersionsAndGoesBack(t *testing.T) {
	for _, layout := range []string{"layout-2018", "layout-2021"} {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			server := speedupdateMirror(t, layout)
			m := MountSource(t, server.URL, "--no-verify")
			ExpectSameContent(t, m.Dir, speedrepo.Demo(t, "v1"))
			if got := testenv.Run(t, "find", m.Path("bin"), "-name", "app", "-perm", "755"); got == "" {
				t.Error("bin/app is not executable")
			}

			setSpeedupdateCurrent(t, server, "v4")
			if report := m.Sync(); report.Version != "v4" || report.Route != "delta" {
				t.Errorf("got %+v", report)
			}
			expectSpeedupdateData(t, server, "patchv1_v2", "patchv2_v3", "patchv3_v4")
			ExpectSameContent(t, m.Dir, speedrepo.Demo(t, "v4"))

			Deltafs(t, "pin", m.Dir, "v2")
			m.Sync()
			ExpectSameContent(t, m.Dir, speedrepo.Demo(t, "v2"))
		})
	}
}

func TestSpeedupdateLazyMountFetchesWhatIsRead(t *testing.T) {
	t.Parallel()
	server := speedupdateMirror(t, "layout-2021")
	setSpeedupdateCurrent(t, server, "v3")
	m := MountSource(t, server.URL, "--no-verify", "--lazy")
	testenv.Run(t, "ls", "-lR", m.Dir)
	expectSpeedupdateData(t, server)

	tree := speedrepo.Demo(t, "v3")
	if m.Read("assets/game.pak") != string(testenv.ReadFile(t, filepath.Join(tree, "assets/game.pak"))) {
		t.Error("the sliced file differs")
	}
	if size := server.Bytes("complete_v?", "patchv?_v?"); size > 10_000 {
		t.Errorf("one file took %d bytes", size)
	}
	Deltafs(t, "prefetch", m.Dir)
	m.Unmount()
	server.Set(mirror.Faults{Offline: true})
	m.Start()
	ExpectSameContent(t, m.Dir, tree)
}

func TestSpeedupdateCorruptPatchIsRecovered(t *testing.T) {
	t.Parallel()
	server := speedupdateMirror(t, "layout-2018")
	m := MountSource(t, server.URL, "--no-verify")
	setSpeedupdateCurrent(t, server, "v4")
	server.Set(mirror.Faults{Match: "*_v4", Corrupt: true})
	Fails(t, "_v4", "sync", m.Dir)
	m.ExpectVersion("v1")

	server.Set(mirror.Faults{Match: "patchv3_v4", Corrupt: true})
	server.Reset()
	m.Sync()
	ExpectSameContent(t, m.Dir, speedrepo.Demo(t, "v4"))
	if size := server.Bytes("complete_v?"); size == 0 || size > 15_000 {
		t.Errorf("recovery took %d bytes", size)
	}
}

func TestSpeedupdateSignedPublicationIsFollowed(t *testing.T) {
	t.Parallel()
	key, server := gnupg.NewKey(t), mirror.New(t, t.TempDir())
	secret := key.SecretFile()
	publish := func(source, version string) {
		Deltafs(t, "publish", source, server.Dir, "--format", "speedupdate", "--name", "app", "--version", version,
			"--description", "Notes on "+version, "--sign-key", secret)
		server.Reset()
	}
	publish(speedrepo.Demo(t, "v1"), "1.0")
	replayed := testenv.ReadFile(t, filepath.Join(server.Dir, "sha512sum.txt"))
	m := MountSource(t, server.URL, "--keyring", key.Keyring)

	tree := speedrepo.Demo(t, "v2")
	publish(Mksquashfs(t, tree), "1.1")
	m.Sync()
	expectSpeedupdateData(t, server, "patch1.0_1.1")
	ExpectSameContent(t, m.Dir, tree)
	if out := Deltafs(t, "versions", m.Dir).Stdout; !strings.Contains(out, "Notes on 1.0") || !strings.Contains(out, "Notes on 1.1") {
		t.Errorf("the descriptions are missing from:\n%s", out)
	}

	testenv.WriteFile(t, filepath.Join(server.Dir, "sha512sum.txt"), replayed)
	Fails(t, "replayed", "sync", m.Dir)
	m.ExpectVersion("1.1")
}

func TestSpeedupdatePublishingOnAFullDisk(t *testing.T) {
	t.Parallel()
	dir := testenv.Tmpfs(t, 100<<10)
	args := []string{"publish", "--format", "speedupdate", "--name", "app", "--version"}
	first := speedrepo.Demo(t, "s1")
	Deltafs(t, slices.Concat(args, []string{"1", first, dir})...)
	Fails(t, "no space", slices.Concat(args, []string{"2", speedrepo.Demo(t, "v1"), dir})...)
	m := MountSource(t, dir)
	m.ExpectVersion("1")
	ExpectSameContent(t, m.Dir, first)
}
