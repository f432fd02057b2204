package mirrors

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

// withoutFUSE runs deltafs to success where /dev has nothing, and checks that it leaves no cache,
// not even a killed command's.
func withoutFUSE(t *testing.T, args ...string) Outcome {
	t.Helper()
	temp, longAgo := t.TempDir(), time.Now().Add(-time.Hour)
	testenv.WriteFile(t, temp+"/deltafs-cache-killed/deltafs/default/generations/key/image", nil)
	testenv.Check(t, os.Chtimes(temp+"/deltafs-cache-killed", longAgo, longAgo))
	result := Succeed(t, "unshare", append([]string{"-m", "sh", "-ec", `mount -t tmpfs none /dev; TMPDIR=$0 exec "$@"`, temp, Binary}, args...))
	expectEntries(t, temp)
	return result
}

func expectEntries(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	testenv.Check(t, err)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	ExpectStrings(t, "the names in "+dir, names, want...)
}

func TestEverySourceIsListedComparedAndExportedWithNoMount(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	secret, keyring := filepath.Join(t.TempDir(), "secret"), filepath.Join(t.TempDir(), "keyring")
	Deltafs(t, "keygen", secret, keyring)
	for _, format := range ConformingFormats() {
		server, out := mirror.New(t, t.TempDir()), t.TempDir()
		var trees [2]string
		for i := range trees {
			trees[i] = format.MakeTree(t, ReleasedBlobs(i))
			Deltafs(t, "publish", trees[i], server.Dir, "--format", format.Name, "--name", "blobs", "--version", fmt.Sprint(i), "--sign-key", secret)
		}
		run := func(args ...string) string { return withoutFUSE(t, append(args, "--keyring", keyring)...).Stdout }
		run("export", server.URL, out+"/new")
		ExpectSameContent(t, out+"/new", trees[1], format.Ignore...)

		versions := Decode[[]control.Version](t, run("versions", server.URL, "--json"))
		if last := versions[len(versions)-1]; last.Version.Version != "1" || last.Signer == "" || format.Name == "deltapack" && last.Size != 160<<10+6 {
			t.Errorf("%s offers %+v", format.Name, versions)
		}
		if len(versions) == 1 {
			Fails(t, "no version before 1", "diff", server.URL, "--keyring", keyring)
			continue
		}
		server.Reset()
		if got, want := run("diff", server.URL), "removed blob0/blob00\nadded   blob0/blob04\nchanged first\n"; got != want {
			t.Errorf("%s: diff prints:\n%s", format.Name, got)
		} else if format.Name == "deltapack" && server.Bytes() > 80<<10 {
			t.Errorf("diff has fetched %d bytes, half of a version", server.Bytes())
		}
		run("export", server.URL, out+"/old.tar.zst", "--version", versions[0].ID)
		old := t.TempDir()
		testenv.Run(t, "bsdtar", "-xf", out+"/old.tar.zst", "-C", old)
		ExpectSameContent(t, old, trees[0])
	}
}

func TestExportedDirectoryAppearsWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	site, tree := NewPlainMirror(t), WriteTree(t, Files{"dir/large": Incompressible(1, 2<<20), "small": "text"})
	site.AddImage("1", Mksquashfs(t, tree))
	site.AddNumbered("2")
	m, small := MountSource(t, site.Dir), testenv.Tmpfs(t, 1<<20)
	Fails(t, "no space", "export", m.Dir, small+"/out", "--version", "1")
	expectEntries(t, small)
	Fails(t, "mount point", "export", m.Dir, small)

	parent := t.TempDir()
	out := parent + "/out"
	Deltafs(t, "export", m.Dir, out, "--version", "1")
	ExpectSameTree(t, out, tree)
	m.ExpectVersion("2")
	Fails(t, "not empty", "export", m.Dir, out)
	Fails(t, "not a directory", "export", m.Dir, out+"/small")
	ExpectSameTree(t, out, tree)

	underUmask(t, "027", "export", m.Dir, parent+"/masked")
	testenv.Check(t, os.Mkdir(parent+"/empty", 0o710))
	testenv.Check(t, os.Chown(parent+"/empty", 12, 34))
	Deltafs(t, "export", m.Dir, parent+"/empty/")
	if got := accessOf(t, parent+"/masked") + ", " + accessOf(t, parent+"/empty"); got != "750 0:0, 710 12:34" {
		t.Errorf("the directories have %s", got)
	}
	ExpectSameContent(t, parent+"/empty", m.Dir)
	expectEntries(t, parent, "empty", "masked", "out")

	if said := Fails(t, "is not a deltafs mount", "versions", parent).Stderr; !strings.Contains(said, "holds no mirror") {
		t.Error(said)
	}
}
