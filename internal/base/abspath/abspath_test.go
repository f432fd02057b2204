package abspath

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestLinkThatLeadsThroughItselfEnds(t *testing.T) {
	dir := Canonical(t.TempDir())
	link := filepath.Join(dir, "link")
	testenv.Check(t, os.Symlink(link+"/../other", link))
	if got, want := Canonical(link), filepath.Join(dir, "other"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
