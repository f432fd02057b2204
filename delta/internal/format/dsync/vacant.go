package dsync

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/internal/trust/sumfile"
	"github.com/deltafs/deltafs/snapshot"
)

// checkVacant refuses to replace anything in the mirror that no list has named, unless it
// is just what the tree has there.
func (p *publisher) checkVacant(ctx context.Context) error {
	if p.InPlace() {
		return nil
	}
	listed := map[string]bool{}
	for _, name := range p.previous {
		listed[name] = true
	}
	tree, isOurs := p.Tree(), func(name string) bool { return listed[name] || p.Owns(name) }
	return snapshot.Walk(tree, tree.Root(), func(name string, node snapshot.Node, attr snapshot.Attr) error {
		path, kind := filepath.Join(p.Directory(), name), attr.Mode.Type()
		info, err := os.Lstat(path)
		switch {
		case name == ".":
			return nil
		case err != nil:
			return fs.SkipDir
		case info.IsDir() && kind == snapshot.TypeDir:
			return ctx.Err()
		case !info.IsDir() && (isOurs(name) || holdsSame(path, info, tree, node, kind)):
			return fs.SkipDir
		}
		err = filepath.WalkDir(path, func(below string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() && !isOurs(name+below[len(path):]) {
				err = fmt.Errorf("%s is in the way of %q, and no list of the mirror names it: move it away, or publish to another directory", below, name)
			}
			return err
		})
		if err != nil {
			return err
		}
		return fs.SkipDir
	})
}

func holdsSame(path string, info fs.FileInfo, tree snapshot.Snapshot, node snapshot.Node, kind snapshot.Mode) bool {
	if kind == snapshot.TypeSymlink {
		have, errHave := os.Readlink(path)
		want, errWant := tree.Readlink(node)
		return errHave == nil && errWant == nil && have == want
	}
	content, err := snapshot.Open(tree, node)
	if err != nil || !info.Mode().IsRegular() || info.Size() != content.Size() {
		return false
	}
	have, errHave := sumfile.SumFile(path)
	want, errWant := sumfile.SumReader(content)
	return errHave == nil && errWant == nil && have == want
}
