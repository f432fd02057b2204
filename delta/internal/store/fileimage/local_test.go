package fileimage

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestLocalImageFailsOnceItIsWrittenTo(t *testing.T) {
	long := time.Unix(1e9, 0)
	for name, c := range map[string]struct {
		change func(path string, other []byte) error
		fails  bool
	}{
		"overwritten": {func(path string, other []byte) error { return os.WriteFile(path, other, 0) }, true},
		"cut short":   {func(path string, _ []byte) error { return os.Truncate(path, 5000) }, true},
		"overwritten with its size and time": {func(path string, other []byte) error {
			return errors.Join(os.WriteFile(path, other, 0), os.Chtimes(path, long, long))
		}, true},
		"replaced": {func(path string, other []byte) error {
			return errors.Join(os.WriteFile(path+"~", other, 0o600), os.Rename(path+"~", path))
		}, false},
		"linked and made private": {func(path string, _ []byte) error {
			return errors.Join(os.Link(path, path+"~"), os.Chmod(path, 0o400))
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			path := filepath.Join(f.server.Dir, f.Spec.File)
			testenv.Check(t, os.Chtimes(path, long, long))
			info, err := os.Stat(path)
			testenv.Check(t, errors.Join(err, Link(f.Dir, path, LocalID(path, info))))
			asksForSync := false
			f.env.Trouble = func(_ error, stale bool) { asksForSync = stale }
			image := f.open(t)
			testenv.Check(t, c.change(path, make([]byte, len(f.image))))
			got := make([]byte, 100)
			for range 2 {
				n, err := image.ReadAt(got, 1000)
				if c.fails && (n > 0 || err == nil) || !c.fails && !bytes.Equal(got, f.image[1000:1100]) {
					t.Errorf("read %d bytes, %v", n, err)
				}
			}
			if stranded := image.Stranded(t.Context()); stranded != c.fails || asksForSync != c.fails {
				t.Errorf("stranded: %v, asks for a sync: %v", stranded, asksForSync)
			}
		})
	}
}

func TestOverwrittenImageOpensOnlyForAMountThatGoesOn(t *testing.T) {
	f := newFixture(t)
	path := filepath.Join(f.server.Dir, f.Spec.File)
	testenv.Check(t, Link(f.Dir, path, "what it was before"))
	if _, err := Open(f.env, f.gen); err == nil {
		t.Error("it opens for a new mount")
	}
	f.env.LocalPath = path
	image := f.open(t)
	if _, err := image.Snapshot().ReadDir(0); err == nil || !image.Stranded(t.Context()) {
		t.Errorf("listing gives %v", err)
	}
}
