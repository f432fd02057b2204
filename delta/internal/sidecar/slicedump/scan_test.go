package slicedump

import (
	"bytes"
	"crypto/sha512"
	"errors"
	"fmt"
	"os"
	"path/filepath"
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
