package delta

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
)

func differences(old, next map[string]string, opts DiffOptions) (lines []string, patch string, err error) {
	err = Compare(memtree.New(old), memtree.New(next), opts, func(d Difference) error {
		lines = append(lines, string(d.Kind)+" "+d.Path)
		patch += d.Patch
		return nil
	})
	return lines, patch, err
}

func TestPatchTurnsOneVersionIntoTheNext(t *testing.T) {
	lines := strings.Repeat("same\n", 20)
	old := map[string]string{"d/edited": "a\n" + lines + "b\n", "gone": "x\n", "crlf": "\ufeffa\r\nb\r\n", "no end": "a\nb", "odd\n\"\xff": "\xfe\n"}
	next := map[string]string{"d/edited": lines + "c\n", "e/new": "y", "crlf": "\ufeffa\r\nc\r\n", "no end": "a\nb\n", "odd\n\"\xff": "\xfd\n"}
	_, patch, err := differences(old, next, DiffOptions{Patch: true})
	testenv.Check(t, err)
	dir := t.TempDir()
	for side, files := range map[string]map[string]string{"old": old, "next": next} {
		for name, content := range files {
			testenv.WriteFile(t, filepath.Join(dir, side, name), []byte(content))
		}
	}
	testenv.WriteFile(t, dir+"/patch", []byte(patch))
	testenv.Run(t, "patch", "--binary", "-p1", "-d", dir+"/old", "-i", dir+"/patch")
	testenv.Run(t, "diff", "-r", dir+"/old", dir+"/next")
}

func TestPatchOnlyNamesBinaryAndHugeFiles(t *testing.T) {
	_, patch, err := differences(map[string]string{"binary": "a\x00"}, map[string]string{"binary": "text\n", "huge": strings.Repeat("\n", maxDiffSize+1)}, DiffOptions{Patch: true})
	if want := "Files a/binary and b/binary are binary\nFiles /dev/null and b/huge are too large to compare\n"; err != nil || patch != want {
		t.Errorf("got %.200q, %v", patch, err)
	}
}

func TestPathsLimitAComparison(t *testing.T) {
	old, next := map[string]string{"a/x": "1", "ab": "1", "gone/x": "", "gone/y": ""}, map[string]string{"a/x": "2", "ab": "2", "new/x/z": "", "new/y": ""}
	got, _, err := differences(old, next, DiffOptions{Paths: []string{"new/x", "a", "a/x", "gone/y"}})
	if want := []string{"changed a/x", "removed gone/y", "added new/x", "added new/x/z"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	if _, _, err := differences(old, next, DiffOptions{Paths: []string{"a/typo"}}); !errors.Is(err, ErrNoPath) {
		t.Errorf("a path in neither version gave %v", err)
	}
}
