package system

import (
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

func TestShellsCompleteValuesMountsAndVersions(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	PublishTree(t, WordyTree(t, 1), dir, 1)
	PublishTree(t, WordyTree(t, 2), dir, 2)
	m := MountSource(t, dir)
	const directoriesOnly = ":16"
	for typed, want := range map[string]string{
		"mount --format":        "speedupdate",
		"mount --rebuild":       "never",
		"mount --cache":         directoriesOnly,
		"publish --compression": "zstd",
		"export --compression":  "xz",
		"delta make --skip":     "filelists",
		"delta make --id-type":  "sha256",
		"sync":                  m.Dir,
		"rollback " + m.Dir:     "1",
	} {
		offered := Deltafs(t, slices.Concat([]string{"__complete"}, strings.Fields(typed), []string{""})...).Stdout
		if !slices.Contains(strings.Fields(offered), want) {
			t.Errorf("after %q the shell is offered %q, and not %q", typed, offered, want)
		}
	}
}
