package deltarepo

import (
	"cmp"
	"errors"
	"os"
	"path"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/deltafs/deltafs/internal/base/durable"
)

// prune removes the versions that are not kept, their deltas, and the RPMs that
// only they list. It touches no file that no version lists.
func (h *history) prune(keep int) error {
	_, expired, err := h.deltaDirs(keep)
	for _, dir := range expired {
		err = errors.Join(err, os.RemoveAll(filepath.Join(h.mirror, dir)))
	}
	kept := h.kept(keep)
	dropped := slices.Concat(h.abandoned, h.versions[:len(h.versions)-len(kept)])
	if err != nil || len(dropped) == 0 {
		return err
	}
	unused, _ := packagePaths(dropped) // a damaged version's RPMs stay
	used, err := packagePaths(kept)
	if err != nil {
		return err
	}
	dirs := map[string]bool{}
	for name := range unused {
		if dirs[path.Dir(name)] = true; !used[name] {
			_ = os.Remove(filepath.Join(h.mirror, name))
		}
	}
	for dir := range dirs {
		h.tidy(dir)
	}
	for _, v := range dropped {
		err = errors.Join(err, os.RemoveAll(v.root))
	}
	return err
}

// tidy removes unfinished copies in a directory of RPMs, and it too if it is empty.
func (h *history) tidy(dir string) {
	durable.RemoveLeftovers(filepath.Join(h.mirror, dir))
	for dir != "." && syscall.Rmdir(filepath.Join(h.mirror, dir)) == nil {
		dir = path.Dir(dir)
	}
}

func packagePaths(versions []*version) (paths map[string]bool, failure error) {
	paths = map[string]bool{}
	for _, v := range versions {
		packages, err := v.packages()
		failure = cmp.Or(failure, err)
		for _, pkg := range packages {
			if name, err := mirrorPath(pkg); err == nil {
				paths[name] = true
			}
		}
	}
	return paths, failure
}
