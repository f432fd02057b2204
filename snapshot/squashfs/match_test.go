package squashfs

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestMatcherFollowsStoredBytes(t *testing.T) {
	// Uncompressed, an edited block keeps its length.
	const options = uncompressed + " -all-time 1"
	dir := oddTree(t)
	before := openImage(t, mksquashfs(t, dir, options))
	testenv.WriteFile(t, filepath.Join(dir, "block"), text(30, 1<<17))
	testenv.WriteFile(t, filepath.Join(dir, "large other"), slices.Concat(text(5, 299_999), []byte("?")))
	testenv.WriteFile(t, filepath.Join(dir, "a/b/c/deep"), text(31, 5000))
	testenv.Check(t, os.Chmod(filepath.Join(dir, "noise"), 0o400))
	path := mksquashfs(t, dir, options)
	after := openImage(t, path)
	image := testenv.ReadFile(t, path)
	absent, err := Open(nothingHere{bytes.NewReader(image)}, int64(len(image)))
	testenv.Check(t, err)

	match := after.Matcher(before, true)
	for name, same := range map[string]bool{
		"block": false, "large other": false, "a/b/c/deep": false, "noise": false, "a": false, "a/link": false,
		"large": true, "holes": true, "empty": true,
	} {
		if match(resolve(t, after, name), resolve(t, before, name)) != same {
			t.Errorf("%s: want %v", name, same)
		}
	}
	if after.data.Bytes()+before.data.Bytes() > 0 {
		t.Error("content was unpacked")
	}
	if absent.Matcher(before, true)(resolve(t, after, "large"), resolve(t, before, "large")) {
		t.Error("content that is not here was read")
	}
	if after.Matcher(openImage(t, mksquashfs(t, dir, options+" -b 4K")), true) != nil || after.Matcher(openTree(t, dir), true) != nil {
		t.Error("there is a matcher for another block size, or for no image")
	}
}

func TestMatcherBelievesOnlyRunsThatCoverAFile(t *testing.T) {
	dir := t.TempDir()
	squash := func(first int) *Reader {
		for name, size := range map[string]int{"a": first, "b": 50, "c": 60} {
			testenv.WriteFile(t, filepath.Join(dir, name), text(size, size))
			testenv.Check(t, os.Chtimes(filepath.Join(dir, name), time.Time{}, time.Unix(1, 0)))
		}
		return openImage(t, mksquashfs(t, dir, "-comp xz"))
	}
	before, after := squash(10), squash(20)
	was, errWas := before.Layout(resolve(t, before, "b"))
	is, errIs := after.Layout(resolve(t, after, "b"))
	testenv.Check(t, errWas)
	testenv.Check(t, errIs)
	run := func(own, base int, length uint32) Run {
		return Run{is.Fragment.Place(own), was.Fragment.Place(base), length}
	}
	for _, c := range []struct {
		runs []Run
		b, c bool
	}{
		{nil, false, false},
		{[]Run{run(70, 60, 60), run(20, 10, 50)}, true, true},
		{[]Run{run(20, 10, 25), run(45, 35, 84)}, true, false},
		{[]Run{run(21, 11, 109)}, false, true},
		{[]Run{run(20, 10, 24), run(45, 35, 85)}, false, true},
		{[]Run{run(20, 9, 110)}, false, false},
		{[]Run{{is.Fragment.Place(20), is.Fragment.Place(10), 110}}, false, false},
	} {
		match := after.MatcherWith(before, true, Merge(c.runs))
		for name, same := range map[string]bool{"b": c.b, "c": c.c} {
			if match(resolve(t, after, name), resolve(t, before, name)) != same {
				t.Errorf("%s with %v: want %v", name, c.runs, same)
			}
		}
	}
}
