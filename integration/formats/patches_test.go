package formats

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

const programSize = 400 << 10

// programs returns a tree of large files. Each version of one differs from the others in every chunk.
func programs(t *testing.T, versions ...int) string {
	files := Files{}
	for i, version := range versions {
		data := []byte(Incompressible(byte(i), programSize))
		for at := 0; at < len(data); at += 10_000 {
			data[at] += byte(version)
		}
		files[fmt.Sprint("bin/", i)] = string(data)
	}
	return WriteTree(t, files)
}

func TestLazyMountPatchesTheFilesThatItHasRead(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	server := mirror.New(t, t.TempDir())
	PublishDeltapack(t, programs(t, 1, 1, 1), server.Dir, 1)
	m := MountSource(t, server.URL, "--no-verify", "--lazy")
	m.Read("bin/1")
	PublishDeltapack(t, programs(t, 2, 2, 2), server.Dir, 2)
	tree := programs(t, 3, 3, 3)
	PublishDeltapack(t, tree, server.Dir, 3)
	server.Reset()
	if m.Sync(); m.Read("bin/1") != string(testenv.ReadFile(t, tree+"/bin/1")) || server.Bytes() > programSize/20 {
		t.Errorf("the update and the file took %d bytes", server.Bytes())
	}
	ExpectSameContent(t, m.Dir, tree)
}

func TestClientsSeveralVersionsBehindTakePatches(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	server, mounts, tree := mirror.New(t, t.TempDir()), []*Mount{}, ""
	// The mirror ends with the last three versions, and so without the first file's patches.
	for i, versions := range [][]int{{1, 1}, {2, 1}, {3, 1}, {3, 2}, {3, 3}} {
		tree = programs(t, versions...)
		if PublishDeltapack(t, tree, server.Dir, i+1, "--keep", "2"); i == 0 || i == 2 {
			mounts = append(mounts, MountSource(t, server.URL, "--no-verify"))
		}
	}
	for i, want := range []struct {
		route string
		bytes int64
	}{{"objects", programSize + programSize/10}, {"delta", programSize / 40}} {
		server.Reset()
		if report := mounts[i].Sync(); report.Route != want.route || server.Bytes() > want.bytes {
			t.Errorf("the route %s took %d bytes, want %+v", report.Route, server.Bytes(), want)
		}
		ExpectSameContent(t, mounts[i].Dir, tree)
	}
}

func TestATerminalShowsThePatchBeingMadeAndApplied(t *testing.T) {
	t.Parallel()
	site, cache := t.TempDir(), t.TempDir()
	PublishDeltapack(t, programs(t, 1, 1), site, 1)
	FillCache(t, site, cache)
	for _, step := range [][]string{
		{"making the patch", "publish", programs(t, 2, 2), site, "--name", "repo", "--version", "2"},
		{"applying the patch", "sync", site, "--cache", cache},
	} {
		command := Binary + " " + strings.Join(step[1:], " ")
		if shown := Succeed(t, testenv.Tool(t, "script"), []string{"-qec", command, "/dev/null"}).Stdout; !strings.Contains(shown, step[0]) {
			t.Errorf("%s showed %q", step[1], shown)
		}
	}
}

func TestAnEarlierReleaseTakesTheObjectsInPlaceOfANewPatch(t *testing.T) {
	const release = "23ab063"
	root, source := testenv.ModuleRoot(t), t.TempDir()
	if !Long() || exec.Command("git", "-C", root, "cat-file", "-e", release).Run() != nil {
		t.Skip("it builds that release, which takes DELTAFS_TEST_LONG and the project's history")
	}
	const script = `git -C "$0" archive "$1" | tar -xC "$2"; cd "$2"; CGO_ENABLED=0 go build -trimpath ./cmd/deltafs`
	if out, err := exec.Command("sh", "-ec", script, root, release, source).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	server, cache := mirror.New(t, t.TempDir()), t.TempDir()
	for i, route := range []string{"download", "objects"} {
		tree := programs(t, i, 0)
		PublishDeltapack(t, tree, server.Dir, i+1)
		said := Succeed(t, filepath.Join(source, "deltafs"), []string{"sync", server.URL, "--no-verify", "--cache", cache, "--json"})
		ExpectRoute(t, Decode[delta.Report](t, said.Stdout), fmt.Sprint(i+1), route)
	}
	server.Set(mirror.Faults{Offline: true})
	ExpectSameContent(t, MountSource(t, server.URL, "--no-verify", "--cache", cache).Dir, programs(t, 1, 0))
}
