package system

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// manualPages returns the text of the README and of each page, by its path.
func manualPages(t *testing.T) map[string]string {
	root, pages := os.DirFS(testenv.ModuleRoot(t)), map[string]string{}
	for _, pattern := range []string{"README.md", "docs/*.md", "docs/*/*.md"} {
		names, _ := fs.Glob(root, pattern)
		for _, name := range names {
			text, err := fs.ReadFile(root, name)
			testenv.Check(t, err)
			pages[name] = string(text)
		}
	}
	return pages
}

var (
	manualLink    = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	manualHeading = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInAnchors  = regexp.MustCompile(`[^a-z0-9_ -]`)
)

func TestManualsLinksLeadSomewhere(t *testing.T) {
	t.Parallel()
	pages := manualPages(t)
	for name, text := range pages {
		for _, link := range manualLink.FindAllStringSubmatch(text, -1) {
			target, anchor := name, link[2]
			if link[1] != "" {
				target = path.Join(path.Dir(name), link[1])
			}
			isAnchor := func(heading []string) bool {
				return strings.ReplaceAll(notInAnchors.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-") == anchor
			}
			_, err := os.Stat(path.Join(testenv.ModuleRoot(t), target))
			if err != nil || anchor != "" && !slices.ContainsFunc(manualHeading.FindAllStringSubmatch(pages[target], -1), isAnchor) {
				t.Errorf("%s has the broken link %s", name, link[0][1:])
			}
		}
	}
}
