package patch

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
	"github.com/deltafs/deltafs/internal/testenv"
)

// touched returns a text with a change in every chunk.
func touched(text string) string {
	b := []byte(text)
	for i := 1000; i < len(b); i += 20_000 {
		b[i]++
	}
	return string(b)
}

func TestOldVersionsAreFoundAnywhere(t *testing.T) {
	a, b, c := noise(1, 1200_000), noise(2, 1300_000), noise(3, 1100_000)
	for name, change := range map[string]struct{ old, next files }{
		"other place and name":   {files{"x/a": a, "x/c": c}, files{"y/z/b": touched(a), "x/c": c}},
		"names swapped":          {files{"1": a, "2": b}, files{"1": touched(b), "2": touched(a)}},
		"copy of one that stays": {files{"x/a": a, "x/b": b}, files{"x/a": a, "x/b": b, "y/new": touched(a)}},
		"two joined":             {files{"x/a": a, "y/b": b}, files{"both": touched(b + a)}},
		"one split":              {files{"both": a + b}, files{"x/a": touched(a), "y/b": touched(b)}},
	} {
		if patch, left := cost(t, change.old, change.next); patch > 2000 || left > 0 {
			t.Errorf("%s: the patch has %d bytes, and leaves %d", name, patch, left)
		}
	}
}

func TestAMovedTreeCostsWhatItDoesInPlace(t *testing.T) {
	version := func(parent string, edit func(string) string) files {
		tree := files{"other/keep": "x"}
		for i := range 300 {
			tree[fmt.Sprintf("%s/dir%d/%x", parent, i/30, noise(byte(i), 6))] = edit(fmt.Sprintf("%x", noise(byte(i), 200+i)))
		}
		return tree
	}
	same, edited := func(s string) string { return s }, func(s string) string { return s + s[:20] + "!" }
	inPlace, _ := cost(t, version("usr/lib", same), version("usr/lib", edited))
	if moved, left := cost(t, version("usr/lib", same), version("opt/new/place", edited)); moved > inPlace+100 || left > 0 {
		t.Errorf("%d bytes in place, and %d when moved, which leaves %d", inPlace, moved, left)
	}
}

func TestALargeFileIsMadeInWindowsFromAnyPartOfTheOldOne(t *testing.T) {
	const piece = 6 << 20
	var pieces []string
	for i := range sourceSize/piece + 1 {
		pieces = append(pieces, noise(byte(i), piece))
	}
	old := strings.Join(pieces, "")
	slices.Reverse(pieces)
	u := prepare(t, files{"f": old}, files{"f": touched(strings.Join(pieces[1:], ""))})
	segments, _, err := readFile(u.file, new(offheap.Arena))
	testenv.Check(t, errors.Join(err, u.apply(t)))
	if len(u.file) > 10_000 || u.left(t) > 0 || len(segments[0].windows) < 2 {
		t.Errorf("a patch of %d bytes in %d windows leaves %d", len(u.file), len(segments[0].windows), u.left(t))
	}
}

// twoSegments has files whose changes fill a segment each. The second has more to it.
func twoSegments() (old, next files) {
	a, b := noise(1, 9<<20), noise(2, 14<<20)
	return files{"a": a, "b": b}, files{"a": touched(a) + noise(3, segmentSize), "b": touched(b) + noise(4, segmentSize)}
}

// applyPartly returns the bytes that it read of the patch.
func (u update) applyPartly(t testing.TB, file []byte) (made map[object.Hash][]byte, read int) {
	r, c := newReceiver(u.client)
	p := Partial{Fetch: math.MaxInt64, Make: math.MaxInt64}
	if p.Add(c, func(b []byte, off int64) error {
		r.Lock()
		defer r.Unlock()
		read += copy(b, file[off:])
		return nil
	}, int64(len(file)), 1<<20) == nil {
		_ = p.Apply(t.Context(), u.client, []object.Ref{u.from})
	}
	return r.made, read
}

func TestPartsOfAPatchStandAlone(t *testing.T) {
	old, next := twoSegments()
	u := prepare(t, old, next)
	whole, size := maps.Clone(u.client.Data), len(next["a"])
	maps.DeleteFunc(u.client.Data, func(_ object.Hash, data []byte) bool { return strings.HasPrefix(old["a"], string(data)) })

	t.Run("a client fetches only what it can use", func(t *testing.T) {
		made, read := u.applyPartly(t, u.file)
		maps.Copy(u.client.Data, made)
		if left := u.left(t); read > len(u.file)*6/10 || left < size || left > size+20_000 {
			t.Errorf("%d of %d bytes are read, which leaves %d", read, len(u.file), left)
		}
	})
	t.Run("a lost source costs only its file", func(t *testing.T) {
		testenv.Check(t, u.apply(t))
		if left := u.left(t); left < size || left > size+20_000 {
			t.Errorf("%d bytes are left", left)
		}
	})
	t.Run("what has no room is left in the packs", func(t *testing.T) {
		var err error
		u.client.Data = whole
		u.file, err = makeWithin(t.Context(), u.mirror, u.from, u.to, 0, noProgress, len(u.file)*3/4)
		testenv.Check(t, err)
		if testenv.Check(t, u.apply(t)); u.left(t) != size {
			t.Errorf("%d bytes are left, not %d", u.left(t), size)
		}
	})
}

func TestAPatchMayNotMakeMoreThanItsVersionHolds(t *testing.T) {
	text := noise(1, 500_000)
	u := prepare(t, files{"f": text}, files{"f": touched(text)})
	r, c := newReceiver(u.client)
	c.Bytes = 100_000 - spareBytes
	if err := Apply(t.Context(), u.file, c, u.from, u.to); !errors.Is(err, errExcessive) || len(r.made) > 0 {
		t.Errorf("%d objects were made, and the error is %v", len(r.made), err)
	}
}

func TestProgressReachesItsTotal(t *testing.T) {
	text := noise(1, 50_000)
	u := prepare(t, files{"f": text, "g": "a"}, files{"f": touched(text), "g": "b"})
	var seen [][2]int64
	_, err := Make(t.Context(), u.mirror, u.from, u.to, 0, func(done, total int64) { seen = append(seen, [2]int64{done, total}) })
	if testenv.Check(t, err); !slices.Equal(seen, [][2]int64{{0, 50_001}, {50_000, 50_001}, {50_001, 50_001}}) {
		t.Errorf("progress: %v", seen)
	}
}
