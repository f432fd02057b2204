package integration

import (
	"crypto/sha512"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// plainMirror is an unsigned mirror of whole images made by mksquashfs.
type plainMirror struct {
	t    testing.TB
	dir  string
	sums string
}

func newPlainMirror(t testing.TB) *plainMirror { return &plainMirror{t: t, dir: t.TempDir()} }

// add makes a tree the current version.
func (m *plainMirror) add(version, tree string) {
	m.t.Helper()
	m.addImage(version, mksquashfs(m.t, tree, "-comp", "lz4"))
}

func (m *plainMirror) addImage(version, image string) {
	m.t.Helper()
	name := "repo-" + version + ".sqfs"
	m.sums += fmt.Sprintf("%x  %s\n", sha512.Sum512(testenv.ReadFile(m.t, image)), name)
	testenv.Check(m.t, os.Link(image, filepath.Join(m.dir, name)))
	draft := filepath.Join(m.dir, "draft")
	testenv.WriteFile(m.t, draft, []byte("Current: repo-"+version+"\n"+m.sums))
	testenv.Check(m.t, os.Rename(draft, filepath.Join(m.dir, "sha512sum.txt")))
}

// addNumbered adds a version whose file "version" holds its name.
func (m *plainMirror) addNumbered(versions ...string) {
	m.t.Helper()
	for _, version := range versions {
		m.add(version, writeTree(m.t, files{"version": version, "same": "same", "only-" + version: ""}))
	}
}
