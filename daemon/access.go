package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/snapshot"
)

// A guest is a user who is neither root nor the mount's owner. Guests may ask what
// only reads, and learn nothing that the permissions of the tree deny them.
type guest struct{ control.Peer }

// The permissions, as a mode has them for others.
const read, search snapshot.Mode = 4, 1

// canRead reports whether g can list the root of tree through one of the mounts that show it.
func (g guest) canRead(views []mounttable.Mount, tree snapshot.Snapshot) bool {
	root, err := snapshot.PlainStat(tree, tree.Root())
	return err == nil && g.may(read|search, root) &&
		slices.ContainsFunc(views, func(m mounttable.Mount) bool { return m.AllowOther && g.reaches(m.Dir) })
}

// reaches reports whether g can search every directory above dir. One with an access
// control list counts as closed, since its mode does not tell.
func (g guest) reaches(dir string) bool {
	for dir != "/" {
		dir = filepath.Dir(dir)
		var st unix.Stat_t
		if unix.Stat(dir, &st) != nil || !g.may(search, snapshot.Attr{Mode: snapshot.Mode(st.Mode), UID: st.Uid, GID: st.Gid}) {
			return false
		}
		if size, err := unix.Getxattr(dir, "system.posix_acl_access", nil); err == nil && size > 0 {
			return false
		}
	}
	return true
}

// may reports whether a file's mode, owner and group give g the wanted permissions.
func (g guest) may(want snapshot.Mode, attr snapshot.Attr) bool {
	switch {
	case g.UID == attr.UID:
		want <<= 6
	case slices.Contains(g.Groups, attr.GID):
		want <<= 3
	}
	return attr.Mode&want == want
}

// compare is [delta.Compare] without what g could not have found out.
func (g guest) compare(ctx context.Context, old, next snapshot.Snapshot, opts delta.DiffOptions, visit func(delta.Difference) error) error {
	for _, path := range opts.Paths {
		_, _, errOld := g.stat(old, path)
		// An unclean path could pass the check here, and mean another file later.
		if _, _, err := g.stat(next, path); errOld != nil || err != nil || filepath.Clean(path) != path || !filepath.IsLocal(path) {
			return fmt.Errorf("%q: %w", path, errClosedPath)
		}
	}
	return delta.Compare(old, next, delta.DiffOptions{Paths: opts.Paths}, func(difference delta.Difference) (err error) {
		if !g.sees(difference.Change, old, next) {
			return ctx.Err()
		}
		if opts.Patch && g.reads(old, difference.Path) && g.reads(next, difference.Path) {
			if difference.Patch, err = delta.UnifiedDiff(old, next, difference.Path); err != nil {
				return err
			}
		}
		return visit(difference)
	})
}

var errClosedPath = errors.New("this user cannot list the directories above it in both versions")

// reads reports whether tree has no content at path that is closed to g.
func (g guest) reads(tree snapshot.Snapshot, path string) bool {
	attr, found, err := g.stat(tree, path)
	return err == nil && (!found || g.may(read, attr))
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
	return !inOld || !inNext || before != after || g.may(read, after)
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
		if !g.may(read|search, attr) {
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
