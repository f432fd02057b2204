package integration

import (
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestImportsRunOneWay(t *testing.T) {
	const module = "github.com/deltafs/deltafs/"
	const fuse = "github.com/hanwen/go-fuse"
	forbidden := map[string][]string{
		"snapshot": {"fusefs", "delta", "fetch", "internal/daemon", "net/http", fuse},
		"fusefs":   {"delta", "fetch", "internal", "snapshot/image", "net/http"},
		"fetch":    {"fusefs", "delta", "snapshot", "internal/daemon", fuse},
		"delta":    {"fusefs", "internal/daemon", fuse},
		"cmd":      {"internal/testenv", "testing"},
	}
	within := func(pkg, parent string) bool { return strings.HasPrefix(pkg+"/", parent+"/") }
	listing := testenv.Run(t, "go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, module+"...")
	var public []string
	for line := range strings.Lines(strings.ReplaceAll(listing, module, "")) {
		fields := strings.Fields(line)
		pkg := fields[0]
		top, _, _ := strings.Cut(pkg, "/")
		if !strings.Contains(pkg, "internal") && !slices.Contains([]string{"cmd", "integration", "scripts"}, top) {
			public = append(public, pkg)
		}
		for _, banned := range forbidden[top] {
			// The standard library has an internal directory too.
			deps := slices.DeleteFunc(slices.Clone(fields[1:]), func(dep string) bool {
				return !within(dep, banned) || banned == "internal" && !strings.Contains(listing, module+dep)
			})
			if len(deps) > 0 {
				t.Errorf("%s depends on %s", pkg, deps)
			}
		}
	}
	if want := []string{"delta", "fetch", "fusefs", "snapshot", "snapshot/image"}; !slices.Equal(public, want) {
		t.Errorf("the public packages are %s, want %s: each is a promise", public, want)
	}
}
