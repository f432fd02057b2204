package testenv

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
)

// Fixture is a tree of plain files and directories that is dear to make. It is made
// once in a process, and each test gets its own copy of the parts that it asks for.
type Fixture struct {
	// Make fills an empty directory.
	Make func(t testing.TB, dir string)

	mu     sync.Mutex
	files  fstest.MapFS
	copies map[fixtureCopy]string
}

type fixtureCopy struct {
	test testing.TB
	top  string
}

// Path returns the test's copy of a slash-separated name. All that lies in the same
// top directory is there too.
func (f *Fixture) Path(t testing.TB, name string) string {
	t.Helper()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.files == nil {
		dir := t.TempDir()
		f.Make(t, dir)
		f.files, f.copies = readTree(t, dir), map[fixtureCopy]string{}
	}
	top, _, _ := strings.Cut(name, "/")
	key := fixtureCopy{t, top}
	if f.copies[key] == "" {
		part, err := fs.Sub(f.files, top)
		Check(t, err)
		f.copies[key] = t.TempDir()
		Check(t, os.CopyFS(filepath.Join(f.copies[key], top), part))
	}
	return filepath.Join(f.copies[key], name)
}

func readTree(t testing.TB, dir string) fstest.MapFS {
	files := fstest.MapFS{}
	Check(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		Check(t, err)
		info, err := entry.Info()
		Check(t, err)
		if files[path] = (&fstest.MapFile{Mode: info.Mode()}); !entry.IsDir() {
			files[path].Data = ReadFile(t, filepath.Join(dir, path))
		}
		return nil
	}))
	return files
}
