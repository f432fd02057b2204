package publish

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

func TestPatternsMeanWhatTheyMeanToGit(t *testing.T) {
	dir, repository := t.TempDir(), t.TempDir()
	for _, name := range []string{
		".env", "a.o", "b.o/in", "build/keep.txt", "build/x/y.txt", "src/a.o", "src/build/z", "src/keep.o", "src/src/b/c", "doc/build",
		"{a,b}", "a", "!bang", "space ", "é1", "x/b/y/b/c", "\xff",
	} {
		testenv.WriteFile(t, filepath.Join(dir, name), nil)
	}
	testenv.Run(t, "git", "init", "--quiet", "--bare", repository)
	for _, patterns := range []string{
		"*.o", "*.o|!keep.o", "!keep.o|*.o", "build", "build/", "/build", "src/build", "*/build", "**/build/", "build/**", "build/**|!keep.txt",
		"build/|!build/keep.txt", "build/*|!build/keep.txt", "*|!*/|!*.txt", "/*|!/src", "**/b/c", "src/**/c", "x/**/b/c", "[!a-c]*", "?.o",
		"{a,b}", `\!bang`, `space\ `, "a  ", ".*", "**", "é*", "\xff", "!*",
	} {
		var rules []Rule
		for pattern := range strings.SplitSeq(patterns, "|") {
			rules = append(rules, Rule{Pattern: pattern, Exclude: true})
		}
		ignored, err := parseRules(rules)
		testenv.Check(t, err)
		tree, err := dirtree.OpenFiltered(dir, func(name string, kind snapshot.Mode) bool { return !ignored.excludes(name, kind == snapshot.TypeDir) })
		testenv.Check(t, err)
		var got string
		testenv.Check(t, snapshot.Walk(tree, tree.Root(), func(name string, _ snapshot.Node, attr snapshot.Attr) error {
			if attr.Mode.Type() == snapshot.TypeRegular {
				got += name + "\x00"
			}
			return nil
		}))
		file := filepath.Join(repository, "patterns")
		testenv.WriteFile(t, file, []byte(strings.ReplaceAll(patterns, "|", "\n")))
		if want := testenv.Run(t, "git", "-C", dir, "--git-dir", repository, "--work-tree", ".", "ls-files", "-z", "--others", "--exclude-from", file); got != want {
			t.Errorf("%s leaves %q, and for git %q", patterns, got, want)
		}
	}
}
