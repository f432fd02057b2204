package dsync

import (
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/snapshot"
)

// FilePaths returns the paths of the regular files in a list.
func FilePaths(list []byte) (paths []string, err error) {
	r, err := newReader(list)
	if err != nil {
		return nil, err
	}
	_, err = listEntries(r, func(e treeimage.Entry) error {
		if e.Mode.Type() == snapshot.TypeRegular {
			paths = append(paths, e.Path)
		}
		return nil
	})
	return paths, err
}
