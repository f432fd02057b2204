package harness

import (
	"crypto/sha512"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// PlainMirror is an unsigned mirror of whole images made by mksquashfs.
type PlainMirror struct {
	t    testing.TB
	Dir  string
	sums string
}

func NewPlainMirror(t testing.TB) *PlainMirror { return &PlainMirror{t: t, Dir: t.TempDir()} }

// Add makes a tree the current version.
func (m *PlainMirror) Add(version, tree string) {
	m.t.Helper()
	m.AddImage(version, Mksquashfs(m.t, tree, "-comp", "lz4"))
}

func (m *PlainMirror) AddImage(version, image string) {
	m.t.Helper()
	name := "repo-" + version + ".sqfs"
	m.sums += fmt.Sprintf("%x  %s\n", sha512.Sum512(testenv.ReadFile(m.t, image)), name)
	testenv.Check(m.t, os.Link(image, filepath.Join(m.Dir, name)))
	draft := filepath.Join(m.Dir, "draft")
	testenv.WriteFile(m.t, draft, []byte("Current: repo-"+version+"\n"+m.sums))
	testenv.Check(m.t, os.Rename(draft, filepath.Join(m.Dir, "sha512sum.txt")))
}

// AddNumbered adds a version whose file "version" holds its name.
func (m *PlainMirror) AddNumbered(versions ...string) {
	m.t.Helper()
	for _, version := range versions {
		m.Add(version, WriteTree(m.t, Files{"version": version, "same": "same", "only-" + version: ""}))
	}
}
