package mirrors

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// underUmask runs deltafs to success.
func underUmask(t *testing.T, mask string, args ...string) Outcome {
	t.Helper()
	return Succeed(t, "sh", append([]string{"-c", "umask " + mask + `; exec "$@"`, "sh", Binary}, args...))
}

// accessOf returns "MODE UID:GID".
func accessOf(t *testing.T, path string) string {
	t.Helper()
	var st syscall.Stat_t
	testenv.Check(t, syscall.Stat(path, &st))
	return fmt.Sprintf("%o %d:%d", st.Mode&0o7777, st.Uid, st.Gid)
}

func TestEveryMirrorFollowsItsOwnDirectory(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t) // for root
	for _, format := range ConformingFormats() {
		root := t.TempDir()
		testenv.Check(t, os.Chown(root, 12, 34))
		testenv.Check(t, os.Chmod(root, 0o750))
		for i, mask := range []string{"077", "000"} {
			underUmask(t, mask, "publish", format.MakeTree(t, ReleasedBlobs(i)), root, "--format", format.Name, "--name", "blobs", "--version", fmt.Sprint(i))
		}
		underUmask(t, "077", "dump", root)
		testenv.Check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			want := "640 12:34"
			if strings.Contains(path, "/.slicesync/") && entry.IsDir() {
				want = "750 0:34"
			} else if entry.IsDir() {
				want = "750 12:34"
			}
			if got := accessOf(t, path); got != want {
				t.Errorf("%s: %s has %s, want %s", format.Name, path, got, want)
			}
			return err
		}))
	}
}

func TestOutputsFollowTheUmaskOrWhatTheyReplace(t *testing.T) {
	t.Parallel()
	site := NewPlainMirror(t)
	site.AddNumbered("1", "2")
	m, dir := MountSource(t, site.Dir), t.TempDir()
	old, next, patch := filepath.Join(site.Dir, "repo-1.sqfs"), filepath.Join(site.Dir, "repo-2.sqfs"), filepath.Join(dir, "patch")
	Deltafs(t, "delta", "make", old, next, patch)
	for i, args := range [][]string{{"get", old}, {"delta", "make", old, next}, {"delta", "apply", old, patch}, {"export", m.Dir}} {
		for mask, want := range map[string]string{"077": "600 0:0", "002": "664 0:0"} {
			out := filepath.Join(dir, fmt.Sprint(i, mask, ".sqfs"))
			if underUmask(t, mask, append(args, out)...); accessOf(t, out) != want {
				t.Errorf("%s under umask %s writes %s", args, mask, accessOf(t, out))
			}
			testenv.Check(t, os.Chown(out, 12, 34))
			testenv.Check(t, os.Chmod(out, 0o640))
			if underUmask(t, mask, append(args, out)...); accessOf(t, out) != "640 12:34" {
				t.Errorf("%s under umask %s changes a file to %s", args, mask, accessOf(t, out))
			}
		}
	}
}

func TestExportOfPrivateFilesIsPrivate(t *testing.T) {
	t.Parallel()
	tree, dir := WriteTree(t, Files{"dir/shadow": "secret"}), t.TempDir()
	testenv.Check(t, os.Chmod(filepath.Join(tree, "dir/shadow"), 0o640))
	image, out := filepath.Join(dir, "tree.sqfs"), filepath.Join(dir, "out.sqfs")
	testenv.Run(t, "mksquashfs", tree, image, "-quiet")
	m := MountSource(t, image)
	for range 2 {
		if said := underUmask(t, "022", "export", m.Dir, out).Stderr; accessOf(t, out) != "600 0:0" || !strings.Contains(said, "only its owner") {
			t.Errorf("the export has %s: %s", accessOf(t, out), said)
		}
		testenv.Check(t, os.Chmod(out, 0o644))
	}
}
