package engine

import (
	"path"
	"slices"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

// This file answers the callers who keep an old version.

// caller is what a request has found out about the process that sent it.
type caller struct {
	// keeps is the serial number of its version, as judged while judgedUnder was current.
	keeps       uint32
	judgedUnder *version
	// retried is set once it has had a failed comparison repeated.
	retried bool
	// lookedAround is set once it has looked for mounts, and if need be for workingDirs.
	lookedAround bool
	workingDirs  []uint64
}

// The rights that a lookup and a listing need of their directory.
const (
	search        snapshot.Mode = 0o1
	readAndSearch snapshot.Mode = 0o5
)

// variantFor returns how dir differs in the caller's version, or nil if the caller keeps
// none. The caller of this has mu.
func (t *tree) variantFor(r *request, dir *inode, want snapshot.Mode) (*variant, error) {
	if current := t.current; r.judgedUnder != current {
		t.mu.Unlock()
		defer t.mu.Lock()
		r.keeps, r.judgedUnder = uint32(t.programs.VersionOf(int(r.Pid))), current
		return nil, errAgain
	}
	k := t.keptAs(r.keeps)
	if k == nil {
		return nil, nil
	}
	v := t.variant(k, dir)
	switch finished := v.finished; {
	case finished != nil:
		r.retried = true
		dir.waiters.Add(1)
		defer dir.waiters.Add(-1)
		t.mu.Unlock()
		defer t.mu.Lock()
		if !r.waitFor(finished) {
			return nil, errKilled
		}
		return nil, errAgain
	case v.err != nil && !r.retried:
		r.retried = true
		delete(k.variants, dir)
		return nil, errAgain
	case v.err != nil:
		return nil, v.err
	}
	// The kernel has checked the permissions that the directories have in another version.
	closed := func(above snapshot.Attr) bool { return !r.callerMay(search, above) }
	if slices.ContainsFunc(v.above, closed) || v.own != nil && !r.callerMay(want, *v.own) {
		return nil, errDenied
	}
	return v, nil
}

// lookupKept answers for a name over which versions disagree, unless the caller is to get
// the directory's own answer.
func (t *tree) lookupKept(r *request, dir *inode, name string, out *fuse.EntryOut) (answered bool, err error) {
	v, err := t.variantFor(r, dir, search)
	if v == nil {
		return false, err
	}
	entry, changed := v.changed[name]
	if !changed {
		return false, nil
	}
	if occupied, err := t.occupied(&r.caller, dir, v, name); occupied || err != nil {
		return false, err
	}
	if entry == nil {
		return true, errMissing
	}
	in, err := t.keptInode(t.keptAs(r.keeps), dir, entry)
	if err == nil {
		t.fillEntry(r, in, out)
		out.SetEntryTimeout(0)
		t.exposed = true
	}
	return true, err
}

// occupied reports whether a changed name must keep leading to dir's own inode. Another
// answer has the kernel drop the name, which detaches the mounts there, and takes its
// path from a working directory. The caller has mu.
func (t *tree) occupied(c *caller, dir *inode, v *variant, name string) (bool, error) {
	own := dir.heldChild(name)
	if own == nil {
		return false, nil
	}
	added := own.isDir() && v.changed[name] == nil
	if !c.lookedAround && (added || !t.programs.KnowsMounts()) {
		t.mu.Unlock()
		defer t.mu.Lock()
		if t.programs.ReadMounts(); added {
			c.workingDirs = t.programs.WorkingDirs(strings.Clone(name))
		}
		c.lookedAround = true
		return false, errAgain
	}
	if t.programs.MountedOver(path.Join(v.path, name)) {
		return true, nil
	}
	return len(c.workingDirs) > 0 && slices.ContainsFunc(t.inodes, func(in *inode) bool {
		if in == nil || !slices.Contains(c.workingDirs, in.number) {
			return false
		}
		for in != nil && in != own {
			in = in.parent
		}
		return in != nil
	}), nil
}

// heldChild returns the inode that a name leads to, if the kernel has that.
func (in *inode) heldChild(name string) *inode {
	if i, found := in.listing.find(name); found {
		if c := in.listing.children[i].inode; c != nil && c.lookups > 0 {
			return c
		}
	}
	return nil
}

// keptInode returns the inode of an entry that k has in dir. The caller has mu.
func (t *tree) keptInode(k *keptVersion, dir *inode, entry *keptEntry) (*inode, error) {
	if entry.err != nil {
		return nil, entry.err
	}
	name, isDir := dentry{dir.id, entry.Name}, entry.attr.Mode.Type() == snapshot.TypeDir
	if in := t.removedDirs[name]; isDir && in != nil && (in.lookups > 0 || t.keptAs(in.version.serial) != nil) {
		return in, nil
	}
	in, err := t.inodeOf(dir, k.version, entry.Entry, entry.position, entry.attr)
	if err == nil && isDir && !in.searched { // Or what is cached in it may not suit the other versions.
		t.removedDirs[name] = in
	}
	return in, err
}

// listKept lists dir as the caller's version has it. It hands out names only, since the
// kernel would cache the inodes.
func (t *tree) listKept(r *request, dir *inode, offset uint64, w *direntWriter) error {
	v, err := t.variantFor(r, dir, readAndSearch)
	if err == nil && v == nil {
		err = errStale // It has left that version in the midst of the listing.
	}
	own := dir.listing.children
	if err == nil && offset%passUnit == 0 {
		err = t.readyChildren(r, dir, 0, len(own))
	}
	if err != nil {
		return err
	}
	count, name := len(v.entries), func(i int) string { return v.entries[i].Name }
	if !v.relisted { // A switch has brought back the very names.
		count, name = len(own), func(i int) string { return own[i].Name }
	}
	for i := w.start(dir, offset-offset%passUnit, offset); i < count && w.add(t.describeKept(r, dir, v, name(i))); {
		i++
	}
	return nil
}

func (t *tree) describeKept(r *request, dir *inode, v *variant, name string) dirent {
	entry := v.changed[name]
	if entry == nil {
		i, _ := dir.listing.find(name)
		return t.describe(dir, &dir.listing.children[i])
	}
	in, _ := t.keptInode(t.keptAs(r.keeps), dir, entry)
	return t.describe(dir, &child{entry.Entry, in})
}
