package format

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/internal/dirtree"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/image"
)

// ReadSource passes the directory or image to publish to use. Afterwards it
// reports an error if the source has changed meanwhile.
func (p Publication) ReadSource(use func(snapshot.Snapshot) error) error {
	before, err := os.Stat(p.Source)
	if err != nil {
		return err
	}
	if before.IsDir() {
		return p.readDirectory(use)
	}
	file, err := os.Open(p.Source)
	if err != nil {
		return err
	}
	defer file.Close()
	tree, err := image.Open(file, before.Size())
	if err != nil {
		return fmt.Errorf("%s: %w", p.Source, err)
	}
	if err := use(tree); err != nil {
		return err
	}
	after, err := file.Stat()
	if err == nil && (after.Size() != before.Size() || !after.ModTime().Equal(before.ModTime())) {
		return fmt.Errorf("%s changed while it was being read; try again when nothing writes to it", p.Source)
	}
	return err
}

func (p Publication) readDirectory(use func(snapshot.Snapshot) error) error {
	if isWithin(p.Mirror, p.Source) {
		return fmt.Errorf("the mirror %s lies inside the tree %s: choose a directory outside it", p.Mirror, p.Source)
	}
	tree, err := dirtree.Open(p.Source)
	if err != nil {
		return err
	}
	if err := use(tree); err != nil {
		return err
	}
	return tree.Verify()
}

func isWithin(path, dir string) bool {
	resolve := func(path string) string {
		absolute, _ := filepath.Abs(path)
		resolved, _ := filepath.EvalSymlinks(absolute)
		return resolved
	}
	relative, err := filepath.Rel(resolve(dir), resolve(path))
	return err == nil && filepath.IsLocal(relative)
}
