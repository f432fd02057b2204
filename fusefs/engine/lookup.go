package engine

import (
	"cmp"
	"errors"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

func (h *handler) lookup(r *request) error {
	name, out := r.name(inHeaderSize), replyWith[fuse.EntryOut](r)
	if h.state.probing.Load() && h.answerProbe(name, out) {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if name == "." || name == ".." {
		return h.lookupHandle(r, name, out)
	}
	if dir := h.held(r.NodeId); dir != nil {
		h.noteLookup(r, dir)
	}
	for {
		if err := h.tryLookup(r, name, out); err != errAgain { //nolint:errorlint // It is never wrapped.
			return err
		}
	}
}

// errAgain says that mu was released. That may span a switch, so the request starts afresh.
var errAgain = errors.New("the tree may have changed")

func (t *tree) tryLookup(r *request, name string, out *fuse.EntryOut) error {
	dir, err := t.comparedDir(r)
	if err != nil {
		return err
	}
	i, found := dir.listing.find(name)
	agreed := t.agreeOn(dir, name)
	if !agreed {
		if answered, err := t.lookupKept(r, dir, name, out); answered || err != nil {
			return err
		}
	}
	if !found {
		return t.missing(r, dir, name, agreed, out)
	}
	c := &dir.listing.children[i]
	switch {
	case !c.ready(dir):
		return cmp.Or(t.statChildren(r, dir, i, i+1), errAgain)
	case t.change.holdsBack(c.inode):
		t.awaitThaw(r)
		return errAgain
	}
	t.followWalk(r.Pid, c.inode)
	if t.fillEntry(r, c.inode, out); !agreed {
		out.SetEntryTimeout(0)
	}
	return nil
}

// lookupHandle finds the inode of a file handle, or its parent. The caller has mu.
func (t *tree) lookupHandle(r *request, name string, out *fuse.EntryOut) error {
	in := t.find(r.NodeId)
	if in != nil && name == ".." {
		in = t.find(in.parentID)
	}
	if in == nil || in.lookups == 0 && in.version != t.current {
		return errStale
	}
	t.fillEntry(r, in, out)
	return nil
}

// missing answers for a name that dir lacks. The caller has mu.
func (t *tree) missing(r *request, dir *inode, name string, agreed bool, out *fuse.EntryOut) error {
	if dir.version != t.current && len(t.strayAbsences) < maxStrayAbsences {
		t.strayAbsences[dentry{dir.id, strings.Clone(name)}] = struct{}{}
	}
	answer := t.judgeAbsence(r, dentry{dir.id, name})
	if answer == restartWalk {
		return errStale
	}
	if t.followWalk(r.Pid, nil); answer == answerUncached || !agreed || !t.state.reliableDrops.Load() {
		return errMissing
	}
	out.SetEntryTimeout(t.change.timeout()) // With node 0, the kernel caches the absence.
	return nil
}

// fillEntry hands in to the kernel. The caller has mu.
func (t *tree) fillEntry(r *request, in *inode, out *fuse.EntryOut) {
	t.hold(in)
	r.handed = append(r.handed, in.id)
	out.NodeId, out.Generation = in.id, uint64(t.state.salt)
	out.SetAttrTimeout(t.fillAttr(in, &out.Attr))
	out.SetEntryTimeout(t.change.timeout())
}

// listedDir returns a request's directory with its listing read. It may release mu meanwhile.
func (t *tree) listedDir(r *request) (*inode, error) {
	for {
		dir := t.held(r.NodeId)
		if dir == nil || !dir.isDir() {
			return nil, errStale
		}
		if dir.listing != nil {
			return dir, dir.listing.lost
		}
		entries, current, err := consult(t, r, dir, binding.entries)
		if err != nil {
			return nil, err
		}
		if current {
			t.setListing(dir, entries)
		}
	}
}

func (b binding) entries() ([]snapshot.Entry, error) { return b.ReadDir(b.node) }

// setListing does nothing if another request was quicker. The caller has mu.
func (t *tree) setListing(dir *inode, entries []snapshot.Entry) {
	if dir.listing != nil {
		return
	}
	if dir.listing = newListing(entries); dir.searched {
		t.restoreChildren(dir)
	} else {
		dir.searched = true
		t.change.grew(dir)
	}
}

// restoreListing reads the listing that an earlier server had of dir, if it had one. The
// caller has FS.switching, and mu, which is released meanwhile.
func (t *tree) restoreListing(dir *inode) error {
	if t.closed {
		return ErrUnmounted
	}
	if dir.listing != nil || !dir.searched {
		return nil
	}
	if dir.lookups == 0 && dir.version != t.current {
		return errStale
	}
	b := dir.bindLocked()
	defer b.done()
	t.mu.Unlock()
	entries, err := b.entries()
	t.mu.Lock()
	if err == nil {
		t.setListing(dir, entries)
	}
	return err
}

// statChildren gives inodes to dir's children from first up to end, unless a switch
// intervenes. It releases mu meanwhile, and stops at the first that fails.
func (t *tree) statChildren(r *request, dir *inode, first, end int) error {
	children := dir.listing.children[first:end]
	attrs, current, err := consult(t, r, dir, func(b binding) ([]snapshot.Attr, error) {
		attrs := make([]snapshot.Attr, 0, len(children))
		for i := range children {
			attr, err := snapshot.PlainStat(b.Snapshot, children[i].Node)
			if err != nil {
				return attrs, err
			}
			attrs = append(attrs, attr)
		}
		return attrs, nil
	})
	for i := 0; current && i < len(attrs); i++ {
		if !children[i].ready(dir) {
			if err := t.addChild(dir, first+i, attrs[i]); err != nil {
				return err
			}
		}
	}
	return err
}

// consult runs a question about dir with mu released, and reports whether the answer
// may still be added to the tree.
func consult[T any](t *tree, r *request, dir *inode, question func(binding) (T, error)) (answer T, current bool, err error) {
	b := dir.bindLocked()
	defer b.done()
	func() {
		t.mu.Unlock()
		defer t.mu.Lock()
		if r.shareQueue(); b.mayWait() {
			dir.waiters.Add(1)
			defer dir.waiters.Add(-1)
		}
		answer, err = await(r, b, question)
	}()
	t.awaitThaw(r)
	return answer, dir.version == b.version, err
}
