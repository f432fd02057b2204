package daemon

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/snapshot"
)

// A guest is a user who is neither root nor the mount's owner. Guests may ask what
// only reads, and learn nothing that the permissions of the tree deny them.
type guest struct{ control.Peer }

// canRead reports whether g can list the root of tree through one of the mounts that show it.
func (g guest) canRead(views []mounttable.Mount, tree snapshot.Snapshot) bool {
	root, err := snapshot.PlainStat(tree, tree.Root())
	return err == nil && g.may(control.Read|control.Search, root) &&
		slices.ContainsFunc(views, func(m mounttable.Mount) bool { return m.AllowOther && g.reaches(m.Dir) })
}

// reaches reports whether g can search every directory above dir. One with an access
// control list counts as closed, since its mode does not tell.
func (g guest) reaches(dir string) bool {
	for dir != "/" {
		dir = filepath.Dir(dir)
		var st unix.Stat_t
		if unix.Stat(dir, &st) != nil || !g.May(control.Search, st.Mode, st.Uid, st.Gid) {
			return false
		}
		if size, err := unix.Getxattr(dir, "system.posix_acl_access", nil); err == nil && size > 0 {
			return false
		}
	}
	return true
}

func (g guest) may(want control.Access, attr snapshot.Attr) bool {
	return g.May(want, uint32(attr.Mode), attr.UID, attr.GID)
}

// sees reports whether g could have found a change by comparing the two trees. That
// takes the listing of each directory above it, in both. Of what g cannot read, only
// the changes that stat shows count.
func (g guest) sees(change snapshot.Change, old, next snapshot.Snapshot) bool {
	before, inOld, errOld := g.stat(old, change.Path)
	after, inNext, errNext := g.stat(next, change.Path)
	if errOld != nil || errNext != nil {
		return false
	}
	before.Mtime, before.Nlink, before.Sparse = after.Mtime, after.Nlink, after.Sparse
	return !inOld || !inNext || before != after || g.may(control.Read, after)
}

// stat fails if g cannot list a directory above path.
func (g guest) stat(tree snapshot.Snapshot, path string) (attr snapshot.Attr, found bool, err error) {
	node := tree.Root()
	if attr, err = snapshot.PlainStat(tree, node); err != nil || path == "." {
		return attr, true, err
	}
	for name := range strings.SplitSeq(path, "/") {
		if attr.Mode.Type() != snapshot.TypeDir {
			return attr, false, nil
		}
		if !g.may(control.Read|control.Search, attr) {
			return attr, false, fs.ErrPermission
		}
		if node, err = tree.Lookup(node, name); errors.Is(err, fs.ErrNotExist) {
			return attr, false, nil
		} else if err != nil {
			return attr, false, err
		}
		if attr, err = snapshot.PlainStat(tree, node); err != nil {
			return attr, false, err
		}
	}
	return attr, true, nil
}
