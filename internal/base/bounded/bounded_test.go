package bounded

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestReadFileStopsAtItsLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	testenv.WriteFile(t, path, []byte("four"))
	if data, err := ReadFile(path, 4); err != nil || string(data) != "four" {
		t.Errorf("at the limit: %q, %v", data, err)
	}
	for _, path := range []string{path, "/dev/zero"} {
		if _, err := ReadFile(path, 3); err == nil || !strings.HasPrefix(err.Error(), path+": the file is larger") {
			t.Errorf("%s: %v", path, err)
		}
	}
}
