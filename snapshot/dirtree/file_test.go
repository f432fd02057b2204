package dirtree_test

import (
	"errors"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

func TestOneFileIsVerifiedWithoutItsDirectory(t *testing.T) {
	dir := t.TempDir()
	testenv.WriteFile(t, dir+"/file", []byte("one"))
	tree, err := dirtree.OpenFile(dir, "file")
	testenv.Check(t, err)
	file, err := tree.Lookup(tree.Root(), "file")
	testenv.Check(t, err)
	_, err = tree.ReadAt(file, make([]byte, 3), 0)
	testenv.Check(t, err)
	testenv.WriteFile(t, dir+"/neighbour/file", nil)
	testenv.Check(t, tree.Verify())
	testenv.WriteFile(t, dir+"/file", []byte("other"))
	if err := tree.Verify(); !errors.Is(err, dirtree.ErrChanged) {
		t.Errorf("got %v", err)
	}
}
