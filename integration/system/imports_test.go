package system

import (
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

const module = "github.com/deltafs/deltafs/"

func within(pkg, parent string) bool { return strings.HasPrefix(pkg+"/", parent+"/") }

// dependencies returns all that each package imports, directly or not. The project's
// own packages are named from the module's root, with a leading slash.
func dependencies(t *testing.T) map[string][]string {
	all := map[string][]string{}
	listing := testenv.Run(t, "go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, module+"...")
	for line := range strings.Lines(strings.ReplaceAll(listing, module, "/")) {
		fields := strings.Fields(line)
		all[fields[0]] = fields[1:]
	}
	return all
}

func TestImportsRunOneWay(t *testing.T) {
	t.Parallel()
	const fuse = "github.com/hanwen/go-fuse"
	mounting := []string{"/fusefs", "/daemon", fuse}
	syncing := []string{"/delta", "/fetch", "/daemon", "/internal/trust", "net/http"}
	forbidden := map[string][]string{
		"/snapshot":          slices.Concat(mounting, syncing),
		"/fusefs":            append(syncing, "/snapshot/image", "/snapshot/squashfs", "/snapshot/iso9660"),
		"/internal/compress": slices.Concat(mounting, syncing, []string{"/snapshot"}),
		"/internal/base":     slices.Concat(mounting, syncing, []string{"/snapshot"}),
		"/internal/trust":    append(mounting, "/delta", "/snapshot"),
		"/fetch":             append(mounting, "/delta", "/snapshot"),
		"/delta":             mounting,
		"/cmd":               {"/internal/testenv", "testing"},
	}
	for pkg, deps := range dependencies(t) {
		for parent, banned := range forbidden {
			for _, dep := range deps {
				if within(pkg, parent) && slices.ContainsFunc(banned, func(b string) bool { return within(dep, b) }) {
					t.Errorf("%s depends on %s", pkg, dep)
				}
			}
		}
	}
}

func TestOnlyTheRegistryImportsAFormat(t *testing.T) {
	t.Parallel()
	formatOf := func(pkg string) string {
		below, ok := strings.CutPrefix(pkg, "/delta/internal/format/")
		if name, _, _ := strings.Cut(below, "/"); ok {
			return name
		}
		return ""
	}
	formats := 0
	for pkg, deps := range dependencies(t) {
		for _, dep := range deps {
			switch name := formatOf(dep); {
			case name != "" && pkg == "/delta":
				formats++
			case name != "" && name != formatOf(pkg) && within(pkg, "/delta/internal"):
				t.Errorf("%s depends on %s", pkg, dep)
			}
		}
	}
	if formats == 0 {
		t.Error("no format was found")
	}
}
