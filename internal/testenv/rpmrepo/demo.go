package rpmrepo

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

var demo = testenv.Fixture{Make: makeDemo}

// Demo returns a path in a test's own copy of three versions of a real repository and
// of deltas between them.
//
//	r1             revision 1000: five packages, comps, and the extra types origin and notes
//	r2             revision 2000: charlie upgraded, golf rebuilt at its old path, echo
//	               removed, kilo added; origin removed, updateinfo added
//	r3             revision 3000: Bravo upgraded, lima added; comps and updateinfo changed
//	r3/deltarepos  r1-r2, r2-r3 and r1-r3 in the deltametadata dialect, and their index
//	design-nested  deltarepos/ with r1-r2 and its index, as the design page draws them
//	design-flat    the same, uncompressed and with no repodata directory
//	prototype      r1-r2 as the prototype of December 2013 wrote it
func Demo(t testing.TB, name string) string {
	t.Helper()
	return demo.Path(t, name)
}

func makeDemo(t testing.TB, dir string) {
	built := t.TempDir()
	var packages []Package
	for i, version := range []struct {
		changed, removed string
		extras           map[string]string
	}{
		{"alpha-1 Bravo-1 charlie-1 echo-1 golf-1", "", map[string]string{"group": "one", "origin": "one", "notes": "one"}},
		{"charlie-2 golf-1 kilo-1", "echo", map[string]string{"group": "one", "updateinfo": "two", "notes": "one"}},
		{"Bravo-2 lima-1", "", map[string]string{"group": "three", "updateinfo": "three", "notes": "one"}},
	} {
		var changed []Package
		for label := range strings.FieldsSeq(version.changed) {
			name, number, _ := strings.Cut(label, "-")
			changed = append(changed, Package{name, number, fmt.Append(nil, label, i)})
			packages = slices.DeleteFunc(packages, func(p Package) bool { return p.Name == name || p.Name == version.removed })
		}
		Build(t, built, changed)
		packages = append(packages, changed...)
		createWithExtras(t, filepath.Join(dir, fmt.Sprint("r", i+1)), built, packages, 1000*(i+1), version.extras)
	}
	writeDemoDeltas(t, dir)
}

// createWithExtras makes a repository whose records are dated by its revision.
func createWithExtras(t testing.TB, root, built string, packages []Package, revision int, extras map[string]string) {
	sources := t.TempDir()
	source := func(kind, element string) string {
		path := filepath.Join(sources, kind+".xml")
		testenv.WriteFile(t, path, fmt.Appendf(nil, "<%s><!-- %s --></%[1]s>\n", element, extras[kind]))
		return path
	}
	Create(t, root, built, packages, "--no-database", "--general-compress-type=gz", "--groupfile", source("group", "comps"),
		"--revision", fmt.Sprint(revision), "--distro", "cpe:/o:example:demo,Demo")
	for kind := range extras {
		if kind != "group" {
			testenv.Run(t, "modifyrepo_c", "--compress-type=gz", source(kind, kind), filepath.Join(root, "repodata"))
		}
	}
	path := filepath.Join(root, repomdPath)
	testenv.WriteFile(t, path, regexp.MustCompile(`<timestamp>\d+`).ReplaceAll(testenv.ReadFile(t, path), fmt.Append(nil, "<timestamp>", revision)))
}

func writeDemoDeltas(t testing.TB, dir string) {
	between := func(from, to string) *delta { return compare(t, filepath.Join(dir, from), filepath.Join(dir, to)) }
	index := "<deltarepos>"
	for _, name := range []string{"r1-r2", "r2-r3", "r1-r3"} {
		index += between(name[:2], name[3:]).writeDeltametadata(filepath.Join(dir, "r3/deltarepos", name))
	}
	testenv.WriteFile(t, filepath.Join(dir, "r3/deltarepos/deltarepos.xml.xz"), compress(t, index+"</deltarepos>", ".xz"))
	between("r1", "r2").writeDesignPage(filepath.Join(dir, "design-nested"), false)
	between("r1", "r2").writeDesignPage(filepath.Join(dir, "design-flat"), true)
	between("r1", "r2").writePrototype(filepath.Join(dir, "prototype"))
}
