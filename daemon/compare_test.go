package daemon

import (
	"errors"
	"testing"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/delta"
)

func TestGuestGetsOnlyContentThatItMayReadInBothVersions(t *testing.T) {
	closedFile, closedDir := modes{"a/b/file": 0o600}, modes{"a/b": 0o700}
	for name, c := range map[string]struct {
		old, next modes
		path      string
		shown     bool
		err       error
	}{
		"open":                          {nil, nil, "a", true, nil},
		"closed before":                 {closedFile, nil, "a", false, nil},
		"closed now":                    {nil, closedFile, "a", false, nil},
		"a file in a closed directory":  {closedDir, nil, "a/b/file", false, errClosedPath},
		"no file in a closed directory": {nil, closedDir, "a/b/guess", false, errClosedPath},
		"a detour":                      {closedDir, closedDir, "x/../a/b/guess", false, errClosedPath},
	} {
		shown, opts := false, delta.DiffOptions{Paths: []string{c.path}, Patch: true}
		err := guest{control.Peer{UID: 2}}.compare(t.Context(), treeWith(t, "old", c.old), treeWith(t, "newer", c.next), opts, func(d delta.Difference) error {
			shown = shown || d.Patch != ""
			return nil
		})
		if shown != c.shown || !errors.Is(err, c.err) {
			t.Errorf("%s: shown %t, %v", name, shown, err)
		}
	}
}
