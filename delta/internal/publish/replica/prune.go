package replica

import (
	"context"
	"iter"
	"maps"
	"path"
	"slices"
	"syscall"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
)

// prune follows the index.
func (u *update) prune(ctx context.Context) error {
	for name := range u.ledger.Files {
		if _, wanted := u.wanted[name]; wanted {
			delete(u.Retired, name)
		} else if !u.Retired[name] {
			u.Retired[name] = true
		} else if u.report.Changed {
			if err := u.remove(ctx, name); err != nil {
				return err
			}
		}
	}
	return nil
}

// remove also takes the directories that are left empty.
func (u *update) remove(ctx context.Context, name string) error {
	if err := u.mirror.Remove(ctx, name); err != nil {
		return err
	}
	delete(u.ledger.Files, name)
	delete(u.Retired, name)
	u.report.Removed++
	if u.isDirectory() {
		for dir := range parents(name) {
			_ = syscall.Rmdir(publish.Locate(u.mirror, dir))
		}
	}
	return nil
}

func parents(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for dir := path.Dir(name); dir != "." && yield(dir); dir = path.Dir(dir) {
		}
	}
}

// clashing returns a test for the names that are a directory of one of names, or lie below one.
func clashing(names iter.Seq[string]) func(name string) bool {
	files, dirs := map[string]bool{}, map[string]bool{}
	for name := range names {
		files[name] = true
		for dir := range parents(name) {
			dirs[dir] = true
		}
	}
	return func(name string) bool {
		return dirs[name] || slices.ContainsFunc(slices.Collect(parents(name)), func(dir string) bool { return files[dir] })
	}
}

// takeDisplacing takes from the added files those of a tree in which a file has become a
// directory, or the reverse.
func (u *update) takeDisplacing() (displacing []format.File) {
	clashes := clashing(maps.Keys(u.ledger.Files))
	u.added = slices.DeleteFunc(u.added, func(file format.File) bool {
		if !clashes(file.Name) {
			return false
		}
		displacing = append(displacing, file)
		return true
	})
	return displacing
}

// displace removes what is in the way of such files, and adds them.
func (u *update) displace(ctx context.Context, files []format.File) error {
	if len(files) == 0 {
		return nil
	}
	clashes := clashing(maps.Keys(u.wanted))
	for name := range u.ledger.Files {
		if clashes(name) {
			if err := u.remove(ctx, name); err != nil {
				return err
			}
		}
	}
	if err := inParallel(ctx, files, u.add); err != nil {
		return err
	}
	for _, file := range files {
		u.ledger.Files[file.Name] = idOf(file)
	}
	return nil
}
