package git

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/delta/internal/format/git/pack"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/snapshot"
)

// The limits of a commit's tree.
const (
	maxEntries    = 5_000_000
	maxDepth      = 1024
	maxLinkTarget = 4095
)

// errTree marks a commit that cannot be served, whichever mirror sends it.
var errTree = errors.New("cannot be mounted")

var (
	errTooManyEntries = gitobject.Invalid("the tree has more than %d entries", maxEntries)
	errTooDeep        = gitobject.Invalid("the tree is more than %d directories deep", maxDepth)
)

// importer turns a commit's tree into the one that a mount reads. It visits only the
// directories that differ from those of the version before. With whole it visits all, and
// takes only times from that version.
type importer struct {
	*writer
	// now is the time of all that has changed.
	now int64
	// imported keeps a tree that is named many times from costing more than once.
	imported map[importKey]imported
	// pending counts the entries of the directories on the present path.
	pending int

	submodules, lfsPointers pathList
}

// importKey is a tree, and the page that its path had in the version before.
type importKey struct {
	id       gitobject.ID
	previous object.Hash
}

// imported is the result for one directory.
type imported struct {
	ref, own     object.Ref
	slots, links uint32
	// height counts the levels of directories below that were visited.
	height int
	// growth is by how much the totals below it exceed those of the previous directory.
	growth snapshot.Totals
}

// importTree stores the commit's tree, and leaves its manifest in u.
func (u *update) importTree(ctx context.Context, unpacked *pack.Unpacker) error {
	im := &importer{
		writer: newWriter(ctx, u.objects, unpacked, u.whole), now: max(u.tip.commit.Time.Unix(), 0),
		imported: map[importKey]imported{},
	}
	m := &manifest{tip: u.tip}
	var before tree.Entry
	if u.previous != nil {
		if top, err := tree.ReadPage(u.objects, u.previous.Top); err == nil {
			if before = top.Entries[0]; !u.whole {
				m.Totals = u.previous.Totals
			}
		}
	}
	root, _, err := im.entry("", gitobject.Entry{Name: tree.RootName, Mode: gitobject.Directory, ID: u.tip.commit.Tree}, before, 0, &m.Totals)
	if err == nil && m.Totals.Nodes > maxEntries {
		err = errTooManyEntries
	}
	if errors.Is(err, gitobject.ErrInvalid) {
		return fmt.Errorf("commit %s %w: %w", u.tip.version(), errTree, err)
	} else if err != nil {
		return err
	}
	if m.Top, _, err = im.builder.PutDirectory([]tree.Entry{root}); err != nil {
		return err
	}
	if err := im.flush(); err != nil {
		return err
	}
	if u.manifest = m; u.previous != nil && !u.whole {
		u.reused = max(m.Totals.Bytes-im.arrived, 0)
	}
	if im.submodules.count > 0 {
		u.env.Log.Warn("submodules are not fetched, and show as empty directories: " + im.submodules.String())
	}
	if im.lfsPointers.count > 0 {
		u.env.Log.Warn("files in Git LFS are not fetched, and show their pointers: " + im.lfsPointers.String())
	}
	return nil
}

// modeOf returns the mode that a mount shows.
func modeOf(mode gitobject.Mode) snapshot.Mode {
	switch mode {
	case gitobject.Directory, gitobject.Submodule:
		return snapshot.TypeDir | 0o755
	case gitobject.Symlink:
		return snapshot.TypeSymlink | 0o777
	}
	return snapshot.Mode(mode)
}

// isMadeFrom reports whether an entry of a mount stands for the same as git's.
func isMadeFrom(made tree.Entry, e gitobject.Entry) bool {
	own := cmp.Or(made.Xattrs, made.Ref)
	if made.Mode != modeOf(e.Mode) || (keyKindOf(own) == gitobject.CommitType) != (e.Mode == gitobject.Submodule) {
		return false
	}
	if own.IsZero() {
		return emptyType(e.ID) != 0
	}
	return own.Hash == refOf(e.ID, keyKindOf(own), 0).Hash
}

// entry imports one name of the directory at parent, and adds to totals what that changes.
// before is what the name was in the version before, or zero.
func (im *importer) entry(parent string, e gitobject.Entry, before tree.Entry, depth int, totals *snapshot.Totals) (_ tree.Entry, height int, err error) {
	made := tree.Entry{Name: e.Name, Attr: snapshot.Attr{Mode: modeOf(e.Mode), Nlink: 1, Mtime: im.now}}
	if isMadeFrom(before, e) {
		if made.Mtime = before.Mtime; !im.whole {
			return before, 0, nil
		}
	}
	own := func() string {
		if depth == 0 {
			return "."
		}
		return path.Join(parent, e.Name)
	}
	if e.Mode != gitobject.Directory || before.Mode != made.Mode {
		if err := im.subtract(before, totals); err != nil {
			return made, 0, err
		}
		before = tree.Entry{}
	}
	if before.Mode == 0 || im.whole {
		totals.Nodes++
	}
	switch e.Mode {
	case gitobject.Directory:
		dir, err := im.directory(own(), e.ID, before.Ref, depth)
		made.Ref, made.Xattrs, made.Slots, made.Nlink = dir.ref, dir.own, dir.slots, dir.links
		totals.Nodes, totals.Bytes = totals.Nodes+dir.growth.Nodes, totals.Bytes+dir.growth.Bytes
		return made, dir.height + 1, err
	case gitobject.Submodule:
		// Its commit is not here, so a byte stands in for that.
		made.Xattrs, made.Nlink = refOf(e.ID, gitobject.CommitType, 1), 2
		err = im.add(im.trees, made.Xattrs, []byte{0})
		im.submodules.add(own())
	case gitobject.Symlink:
		var target []byte
		made.Xattrs, target, err = im.putAndRead(e.ID, gitobject.BlobType, maxLinkTarget)
		if made.Target = string(target); err == nil && (len(target) == 0 || slices.Contains(target, 0)) {
			err = gitobject.Invalid("the link's target is empty, or holds a NUL")
		}
	default:
		var blob stored
		if blob, err = im.put(e.ID, gitobject.BlobType); im.isLFSPointer() {
			im.lfsPointers.add(own())
		}
		if made.Ref, made.Size, made.Sparse = blob.Ref, blob.size, blob.Sparse; blob.own != blob.Ref {
			made.Xattrs = blob.own
		}
		totals.Bytes += blob.size
	}
	if err != nil {
		return made, 0, fmt.Errorf("%.200q: %w", own(), err)
	}
	return made, 0, nil
}

// directory imports a tree. before is the page that its path had in the version before, or zero.
func (im *importer) directory(own string, id gitobject.ID, before object.Ref, depth int) (dir imported, err error) {
	key := importKey{id, before.Hash}
	dir, known := im.imported[key]
	if depth+dir.height > maxDepth {
		return dir, errTooDeep
	} else if known {
		return dir, nil
	}
	ref, data, err := im.putAndRead(id, gitobject.TreeType, gitobject.MaxTreeSize)
	var entries []gitobject.Entry
	if err == nil {
		entries, err = gitobject.ParseTree(id.Algorithm, data)
	}
	if err != nil {
		return dir, fmt.Errorf("%.200q: %w", own, err)
	}
	if im.pending += len(entries); im.pending > maxEntries {
		return dir, errTooManyEntries
	}
	old, err := tree.AppendDirectory(nil, im.objects, before)
	if err != nil && !im.whole {
		return dir, lost(err)
	}
	if dir, err = im.merge(own, entries, old, depth); err != nil {
		return dir, err
	}
	dir.own, im.pending = ref, im.pending-len(entries)
	im.imported[key] = dir
	return dir, im.ctx.Err()
}

// merge imports a directory's entries beside those that it had. Both are in order of name.
func (im *importer) merge(own string, entries []gitobject.Entry, old []tree.Entry, depth int) (dir imported, err error) {
	made, slots := make([]tree.Entry, len(entries)), 0
	dir.links = 2
	for i, e := range entries {
		var before tree.Entry
		for ; len(old) > 0 && old[0].Name < e.Name && err == nil; old = old[1:] {
			err = im.subtract(old[0], &dir.growth)
		}
		if len(old) > 0 && old[0].Name == e.Name {
			before, old = old[0], old[1:]
		}
		var height int
		if err == nil {
			made[i], height, err = im.entry(own, e, before, depth+1, &dir.growth)
		}
		// Slots count a directory's pages too, of which it has at most one for each entry.
		if slots += 1 + int(made[i].Slots); err == nil && slots > 2*maxEntries {
			err = errTooManyEntries
		}
		if err != nil {
			return dir, err
		}
		if dir.height = max(dir.height, height); made[i].Mode.Type() == snapshot.TypeDir {
			dir.links++
		}
	}
	for _, gone := range old {
		if err := im.subtract(gone, &dir.growth); err != nil {
			return dir, err
		}
	}
	dir.ref, dir.slots, err = im.builder.PutDirectory(made)
	return dir, err
}

// subtract takes from totals all that has gone with a path.
func (im *importer) subtract(gone tree.Entry, totals *snapshot.Totals) (err error) {
	if gone.Mode == 0 || im.whole {
		return nil
	}
	for pending := []tree.Entry{gone}; len(pending) > 0; {
		e := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		switch totals.Nodes--; e.Mode.Type() {
		case snapshot.TypeRegular:
			totals.Bytes -= e.Size
		case snapshot.TypeDir:
			if pending, err = tree.AppendDirectory(pending, im.objects, e.Ref); err != nil {
				return lost(err)
			}
		}
	}
	return nil
}

// pathList keeps the first of some paths, for a warning.
type pathList struct {
	first []string
	count int
}

func (l *pathList) add(path string) {
	const shown = 10
	if l.count++; l.count <= shown {
		l.first = append(l.first, fmt.Sprintf("%.200q", path))
	}
}

func (l *pathList) String() string {
	text := strings.Join(l.first, ", ")
	if more := l.count - len(l.first); more > 0 {
		text += fmt.Sprintf(" and %d more", more)
	}
	return text
}
