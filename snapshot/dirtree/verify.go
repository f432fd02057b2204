package dirtree

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/snapshot"
)

// Verify returns an error matching [ErrChanged] unless all that was learnt of the tree is
// one state of it. That takes a second look at every name, but for the unread files of a
// tree that was at rest: a later change to one of those belongs to the next version.
func (t *Tree) Verify() error {
	err := t.nodes[0].verify(unix.AT_FDCWD, t.nodes[0].path())
	for i := 0; err == nil && i < len(t.nodes); i++ {
		if dir := t.nodes[i]; slices.ContainsFunc(dir.entries, t.inDoubt) {
			err = t.verifyEntries(dir)
		}
	}
	return err
}

func (t *Tree) inDoubt(entry snapshot.Entry) bool {
	return !t.atRest || entry.Type != snapshot.TypeRegular || t.nodes[entry.Node].wasRead.Load()
}

// verifyEntries opens dir once, which costs less than walking the path of each entry.
func (t *Tree) verifyEntries(dir *node) error {
	fd, err := open(dir.path(), unix.O_DIRECTORY|unix.O_PATH)
	if err != nil {
		return dir.failure(err)
	}
	defer unix.Close(fd)
	for i := 0; err == nil && i < len(dir.entries); i++ {
		if entry := dir.entries[i]; t.inDoubt(entry) {
			err = t.nodes[entry.Node].verify(fd, entry.Name)
		}
	}
	return err
}

func (n *node) verify(dir int, name string) error {
	var st unix.Stat_t
	if err := n.unchanged(&st, lstatAt(dir, name, &st)); err != nil {
		return n.failure(err)
	}
	return nil
}
