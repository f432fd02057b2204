package fileimage

import (
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/delta/internal/store/sparse"
)

// Leftovers is a directory of generations. As a [quota.Holder] it offers the lazy images
// there that are not open, such as that of an update which was cut short.
type Leftovers string

// Victims implements [quota.Holder].
func (l Leftovers) Victims() (victims []quota.Victim) {
	entries, _ := os.ReadDir(string(l))
	for _, entry := range entries {
		dir := directory(filepath.Join(string(l), entry.Name()))
		// A kill can leave the map of an image that has become complete.
		if rec, _ := dir.readRecord(); rec.Kind == kindComplete {
			continue
		}
		if victim, ok := sparse.Unopened(dir.image(), dir.path(presentFile)); ok {
			victims = append(victims, victim)
		}
	}
	return victims
}
