// Package speedrepo makes speedupdate repositories for tests. It follows the format's
// description and uses xdelta3, zstd and xz, but none of the project's own code for it.
package speedrepo

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

var demo = testenv.Fixture{Make: makeDemo}

// Demo returns a path in a test's own copy of some trees and repositories.
//
//	v1 to v4, s1, s2  the trees
//	layout-2018       complete_v1, complete_v4, patchv1_v2, patchv2_v3, patchv3_v4, and a
//	                  patchv1_v3 that is dearer than the two steps; v4 is current
//	layout-2021       the same with every codec and patch type, and assets/game.pak sliced
//	written-spec      complete_s1 and patchs1_s2 as the specification spells them, with the
//	                  patch that xdelta3 makes by default
func Demo(t testing.TB, name string) string {
	t.Helper()
	return demo.Path(t, name)
}

// tree maps paths to their content. A directory's path ends in a slash.
type tree map[string]file

type file struct {
	data string
	exe  bool
}

// sliceSize is the size of each slice of a .pak file.
const sliceSize = 1500

func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

func lines(count int) string {
	var text strings.Builder
	random := rand.New(rand.NewPCG(1, 1))
	for range count {
		fmt.Fprintf(&text, "%020d\n", random.Uint64())
	}
	return text.String()
}

func (old tree) with(changed tree, removed ...string) tree {
	next := maps.Collect(maps.All(old))
	for _, path := range removed {
		delete(next, path)
	}
	maps.Copy(next, changed)
	return next
}

func demoTrees() map[string]tree {
	app, big := noise(1, 24000), lines(1000)
	a, b, c := noise(2, sliceSize), noise(3, sliceSize), noise(4, sliceSize)
	v1 := tree{
		"README": {data: lines(20)}, "empty": {}, "zeros": {data: string(make([]byte, 9000))}, "naïve name": {data: "text"},
		"bin/": {}, "bin/app": {app, true}, "bin/tool": {data: "#!/bin/sh\n"}, "assets/": {}, "assets/game.pak": {data: a + b + c + noise(5, sliceSize)},
		"data/": {}, "data/big.txt": {data: big}, "data/same.txt": {data: lines(150)},
		"old/": {}, "old/deep/": {}, "old/deep/file": {data: "gone"}, "hollow/": {}, "kept/": {}, "shape": {data: "a file"},
	}
	v2 := v1.with(tree{
		"README": {data: lines(22)}, "bin/app": {app[:9000] + "patched" + app[9000:], true}, "data/big.txt": {data: "two\n" + big},
		"assets/game.pak": {data: a + c + b[:1000] + "edit" + b[1004:] + noise(6, sliceSize)},
		"new/":            {}, "new/deep/": {}, "new/deep/file": {data: "come"}, "shape/": {}, "shape/inner": {data: "inside"},
	}, "old/", "old/deep/", "old/deep/file", "shape")
	v3 := v2.with(tree{"empty": {data: "no longer"}, "README": {data: lines(23)}, "data/big.txt": {data: "three\n" + big}}, "hollow/")
	v4 := v3.with(tree{
		"zeros": {}, "shape": {data: "a file again"}, "bin/tool": {"#!/bin/sh\n", true}, "data/big.txt": {data: big + "four\n"},
	}, "shape/", "shape/inner")
	s1 := tree{"keep.txt": {data: "kept\n"}, "doc/": {}, "doc/text.txt": {data: big}}
	return map[string]tree{"v1": v1, "v2": v2, "v3": v3, "v4": v4, "s1": s1, "s2": s1.with(tree{"doc/text.txt": {data: lines(1010)}})}
}

func makeDemo(t testing.TB, dir string) {
	trees := demoTrees()
	for version, files := range trees {
		for path, f := range files {
			name := filepath.Join(dir, version, path)
			if strings.HasSuffix(path, "/") {
				testenv.Check(t, os.MkdirAll(name, 0o755))
				continue
			}
			if testenv.WriteFile(t, name, []byte(f.data)); f.exe {
				testenv.Check(t, os.Chmod(name, 0o755))
			}
		}
	}
	edges := []edge{{"", "v1", false}, {"", "v4", false}, {"v1", "v2", false}, {"v2", "v3", false}, {"v3", "v4", false}, {"v1", "v3", true}}
	writeRepository(t, dir, layout2018, trees, edges, "v1", "v2", "v3", "v4")
	writeRepository(t, dir, layout2021, trees, edges, "v1", "v2", "v3", "v4")
	writeRepository(t, dir, writtenSpec, trees, []edge{{"", "s1", false}, {"s1", "s2", false}}, "s1", "s2")
}
