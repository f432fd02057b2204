package units

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestOnlyOurOwnUnitsAreReplaced(t *testing.T) {
	spec, dir := Spec{Source: "/srv/mirror", Dir: "/mnt"}, t.TempDir()
	mount, automount := spec.Mount(), spec.Automount(0)
	theirs := filepath.Join(dir, automount.Name)
	testenv.WriteFile(t, theirs, []byte("[Automount]\n"))
	if _, err := Write(dir, mount, automount); err == nil {
		t.Error("another's unit was replaced")
	}
	testenv.Check(t, os.Remove(theirs))
	testenv.Check(t, os.Remove(dir)) // It is empty.
	testenv.Check(t, os.Mkdir(dir, 0o700))
	for range 2 {
		_, err := Write(dir, mount, automount)
		testenv.Check(t, err)
	}
	if got := testenv.ReadFile(t, theirs); string(got) != automount.Text {
		t.Errorf("the unit holds %q", got)
	}
}
