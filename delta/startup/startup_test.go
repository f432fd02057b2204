package startup

import (
	"slices"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
)

func TestARecordingNamesEachUseOnce(t *testing.T) {
	r := NewRecorder(memtree.New(map[string]string{"d/a \"b\"\n\xff": "0123456789"}))
	top, err := r.ReadDir(r.Root())
	testenv.Check(t, err)
	entries, err := r.ReadDir(top[0].Node)
	testenv.Check(t, err)
	for _, off := range []int64{0, 4, 0} {
		_, err := r.ReadAt(entries[0].Node, make([]byte, 4), off)
		testenv.Check(t, err)
	}
	want := Profile{{Action: List, Path: "."}, {Action: List, Path: "d"}, {Read, "d/a \"b\"\n\xff", 0, 8}}
	if got, err := Parse(r.Profile().Text()); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestProfilesSurviveEditors(t *testing.T) {
	got, err := Parse([]byte("\xef\xbb\xbf# note\r\n\r\n  read\t\"a\"  1 2 \r\nlook \"b\""))
	if want := (Profile{{Read, "a", 1, 2}, {Action: Look, Path: "b"}}); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, line := range []string{"bin/sh", `read "a"`, `read "a" -1 2`, `look "a" 1`, `look a`, `open "a"`} {
		if _, err := Parse([]byte("\n" + line)); err == nil || !strings.Contains(err.Error(), "line 2") {
			t.Errorf("%s gives %v", line, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("look \"a\"\nread \"a\" 0 9\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if p, err := Parse(text); err == nil {
			if again, err := Parse(p.Text()); err != nil || !slices.Equal(again, p) {
				t.Errorf("%+v reads back as %+v, %v", p, again, err)
			}
		}
	})
}
