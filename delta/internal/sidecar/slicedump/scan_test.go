package slicedump

import (
	"bytes"
	"crypto/sha512"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

func TestListedDumpHasOnlyTheListedBytes(t *testing.T) {
	base := t.TempDir()
	file, dump := filepath.Join(base, "abc"), filepath.Join(base, DumpName("abc"))
	testenv.WriteFile(t, filepath.Join(base, sumfile.Name), fmt.Appendf(nil, "%x  %s\n", sha512.Sum512([]byte(abcDump)), DumpName("abc")))
	scanner := &Scanner{base: base}
	scan := func(when, want string, wantErr error) {
		t.Helper()
		_, err := scanner.Scan(t.Context())
		if got, _ := os.ReadFile(dump); !errors.Is(err, wantErr) || !bytes.Equal(got, []byte(want)) {
			t.Errorf("%s: got %q, %v", when, got, err)
		}
	}
	testenv.WriteFile(t, dump, []byte(abcDump))
	scan("before its file", abcDump, nil)

	testenv.Check(t, os.Remove(dump))
	testenv.WriteFile(t, file, []byte("other"))
	scan("with another file", "", errNotAsListed)
	scan("with that file again", "", errNotAsListed)

	testenv.WriteFile(t, file, []byte("abc"))
	scan("with its file", abcDump, nil)
	testenv.Check(t, os.Remove(dump))
	scan("removed again", abcDump, nil)
}

func TestDumpsFollowPermissions(t *testing.T) {
	base := t.TempDir()
	dir, file := filepath.Join(base, "dir"), filepath.Join(base, "dir", "sub", "file")
	testenv.WriteFile(t, file, []byte("1234"))
	testenv.Check(t, os.Chmod(filepath.Dir(file), 0o755))
	testenv.Check(t, os.Symlink("dir/sub/file", filepath.Join(base, "link")))
	_ = os.Chown(dir, -1, 12345) // Only root can.
	stat := func(name string) os.FileInfo {
		info, err := os.Stat(filepath.Join(base, name))
		testenv.Check(t, err)
		return info
	}
	for _, c := range []struct{ dir, file, link os.FileMode }{
		{0o700, 0o644, 0o600}, {0o755, 0o600, 0o600}, {0o755, 0o644, 0o644}, {0o750, 0o644, 0o640},
	} {
		testenv.Check(t, errors.Join(os.Chmod(dir, c.dir), os.Chmod(file, c.file)))
		_, err := (&Scanner{base: base}).Scan(t.Context())
		testenv.Check(t, err)
		for name, want := range map[string]os.FileMode{dumpDir + "/dir": c.dir, DumpName("dir/sub/file"): c.file, DumpName("link"): c.link} {
			if got := stat(name).Mode().Perm(); got != want {
				t.Errorf("%o: %s has mode %o, want %o", c, name, got, want)
			}
		}
	}
	groupOf := func(info os.FileInfo) uint32 { return info.Sys().(*syscall.Stat_t).Gid }
	if got, want := groupOf(stat(dumpDir+"/dir")), groupOf(stat("dir")); got != want {
		t.Errorf("the directory of dumps has group %d, want %d", got, want)
	}
}

func TestScanOfAwkwardNames(t *testing.T) {
	base := filepath.Join(t.TempDir(), "link")
	testenv.Check(t, os.Symlink(t.TempDir(), base))
	names := []string{"caf\xe9/\xff", strings.Repeat("n", 245)}
	for _, name := range append(names, strings.Repeat("n", 246)) {
		testenv.WriteFile(t, filepath.Join(base, name), []byte("abc"))
	}
	result, err := (&Scanner{base: base}).Scan(t.Context())
	if !errors.Is(err, errLongName) || !slices.Equal(result.Written, names) {
		t.Fatalf("wrote %q, %v", result.Written, err)
	}
	_, err = ParseDump(testenv.ReadFile(t, filepath.Join(base, DumpName(names[0]))))
	testenv.Check(t, err)

	testenv.Check(t, os.RemoveAll(filepath.Join(base, "caf\xe9")))
	if result, _ := (&Scanner{base: base}).Scan(t.Context()); !slices.Equal(result.Removed, names[:1]) {
		t.Errorf("removed %q", result.Removed)
	}
}
