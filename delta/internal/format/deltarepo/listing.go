package deltarepo

import (
	"fmt"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/snapshot"
)

const fileMode = snapshot.TypeRegular | 0o644

// listing gives a builder each path once. Packages below different xml:base URLs
// can share a path, and the first then takes it.
type listing struct {
	builder *treeimage.Builder
	seen    map[string]bool
}

func (l *listing) add(file treeimage.File) error {
	if l.seen[file.Path] {
		return nil
	}
	l.seen[file.Path] = true
	return l.builder.Add(treeimage.Entry{Path: file.Path, Mode: fileMode, Mtime: file.Mtime, Content: file.Content, Locator: file.Locator})
}

func (l *listing) addPackage(pkg repodata.Package) error {
	path, err := pkg.Path()
	if err != nil {
		return err
	}
	content, err := contentOf(pkg.IDType, pkg.ID, pkg.Size)
	if err != nil {
		return fmt.Errorf("package %q: %w", path, err)
	}
	return l.add(treeimage.File{Path: path, Content: content, Mtime: int64(pkg.Mtime), Locator: []byte(pkg.Base)})
}
