package dirtree

import (
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/snapshot"
)

// Verify returns an error matching [ErrChanged] unless all that was learnt of the tree is
// one state of it. That takes a second look at every name, but for the unread files of a
// tree that was at rest: a later change to one of those belongs to the next version.
func (t *Tree) Verify() (err error) {
	for i := 0; err == nil && i < len(t.dirs); i++ {
		if i > 0 || t.only == "" {
			err = t.verifyEntries(uint32(i))
		}
	}
	return err
}

// verifyEntries opens a directory once, which costs less than walking the path of each entry.
func (t *Tree) verifyEntries(number uint32) (err error) {
	dir, fd := &t.dirs[number], unix.AT_FDCWD
	var st unix.Stat_t
	for i := range dir.entries {
		e := t.entryAt(number, i)
		n := t.node(e.Node)
		if t.atRest && e.Type == snapshot.TypeRegular && !n.wasRead.Load() {
			continue
		}
		if fd == unix.AT_FDCWD && number > 0 {
			if fd, err = open(dir.path, unix.O_DIRECTORY|unix.O_PATH); err != nil {
				return failure(filepath.Clean(dir.path), err)
			}
			defer unix.Close(fd)
		}
		if err := n.unchanged(&st, lstatAt(fd, e.Name, &st)); err != nil {
			return failure(n.path(), err)
		}
	}
	return nil
}
