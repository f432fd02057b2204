package fusefs

import (
	"maps"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

const statusStale = fuse.Status(syscall.ESTALE)

func (h *handler) Lookup(cancel <-chan struct{}, header *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	h.requests.Add(1)
	who := caller{cancel, header.Pid}
	h.mu.Lock()
	defer h.mu.Unlock()
	// Whatever releases mu may span a switch, so each round starts afresh.
	for {
		dir, err := h.listedDir(who, header.NodeId)
		if err != nil {
			return h.status(err)
		}
		i, found := dir.listing.find(name)
		if !found {
			return h.missing(dir, name, header.Pid, out)
		}
		c := &dir.listing.children[i]
		switch {
		case !c.ready(dir):
			if err := h.statChildren(who, dir, i, i+1); err != nil {
				return h.status(err)
			}
		case h.change.holdsBack(c.inode):
			h.awaitFlip()
		default:
			h.fillEntry(c.inode, out)
			return fuse.OK
		}
	}
}

// missing answers for a name that dir lacks. The caller has mu.
func (t *tree) missing(dir *inode, name string, pid uint32, out *fuse.EntryOut) fuse.Status {
	switch t.restarts.judge(dentry{dir.id, name}, pid) {
	case restartWalk:
		return statusStale
	case answerUncached:
		return fuse.ENOENT
	}
	out.SetEntryTimeout(t.change.timeout()) // With node 0, the kernel caches the absence.
	return fuse.OK
}

// fillEntry hands in to the kernel. The caller has mu.
func (t *tree) fillEntry(in *inode, out *fuse.EntryOut) {
	t.hold(in)
	out.NodeId = in.id
	out.SetAttrTimeout(t.fillAttr(in, &out.Attr))
	out.SetEntryTimeout(t.change.timeout())
}

// listedDir returns a directory with its listing read. It may release mu meanwhile.
func (t *tree) listedDir(who caller, id uint64) (*inode, error) {
	for {
		dir := t.held[id]
		if dir == nil || !dir.isDir() {
			return nil, errUnknownInode
		}
		if dir.listing != nil {
			return dir, nil
		}
		entries, current, err := consult(t, who, dir, func(b binding) ([]snapshot.Entry, error) {
			return b.ReadDir(b.node)
		})
		if err != nil {
			return nil, err
		}
		if current && dir.listing == nil {
			dir.listing = newListing(entries)
			t.change.grew(dir)
		}
	}
}

// statChildren gives inodes to dir's children from first up to end, unless a switch
// intervenes. It releases mu meanwhile, and stops at the first that fails.
func (t *tree) statChildren(who caller, dir *inode, first, end int) error {
	children := dir.listing.children[first:end]
	attrs, current, err := consult(t, who, dir, func(b binding) ([]snapshot.Attr, error) {
		attrs := make([]snapshot.Attr, 0, len(children))
		for i := range children {
			attr, err := b.Stat(children[i].Node)
			if err != nil {
				return attrs, err
			}
			attrs = append(attrs, attr)
		}
		return attrs, nil
	})
	for i := 0; current && i < len(attrs); i++ {
		if c := &children[i]; !c.ready(dir) {
			if err := t.addChild(dir, c, attrs[i]); err != nil {
				return err
			}
		}
	}
	return err
}

// consult runs a question about dir with mu released, and reports whether the answer
// may still be added to the tree.
func consult[T any](t *tree, who caller, dir *inode, question func(binding) (T, error)) (answer T, current bool, err error) {
	b := dir.bindLocked()
	defer b.done()
	func() {
		t.mu.Unlock()
		defer t.mu.Lock()
		answer, err = await(who, b.version, func() (T, error) { return question(b) })
	}()
	t.awaitFlip()
	return answer, dir.version == b.version && !t.closed, err
}

// dentry is a name in a directory, as the kernel caches it.
type dentry struct {
	dir  uint64
	name string
}

// restarts saves path walks that straddle a switch. One that read an old symbolic
// link may reach the link's target just after that was removed, though the path as
// a whole is in both versions. On ESTALE the kernel walks the whole path again, once.
type restarts struct {
	// until has the end of the period for each removed name.
	until map[dentry]time.Time
	told  map[restart]struct{}
}

type restart struct {
	dentry
	pid uint32
}

// restartPeriod is how long a walk may be held up between two components.
const restartPeriod = 2 * time.Second

type absence int

const (
	answerCached absence = iota
	answerUncached
	restartWalk
)

func (r *restarts) judge(name dentry, pid uint32) absence {
	until, removed := r.until[name]
	if !removed {
		return answerCached
	}
	key := restart{name, pid}
	if _, told := r.told[key]; told {
		return answerUncached
	}
	if time.Now().After(until) {
		r.forgetExpired()
		return answerCached
	}
	r.told[key] = struct{}{}
	return restartWalk
}

// expect starts a period in which lookups of the removed names restart.
func (r *restarts) expect(removed []dentry) {
	if r.forgetExpired(); len(r.until) == 0 {
		*r = restarts{until: map[dentry]time.Time{}, told: map[restart]struct{}{}}
	}
	until := time.Now().Add(restartPeriod)
	for _, name := range removed {
		r.until[name] = until
	}
}

func (r *restarts) forgetExpired() {
	now := time.Now()
	maps.DeleteFunc(r.until, func(_ dentry, until time.Time) bool { return now.After(until) })
	maps.DeleteFunc(r.told, func(key restart, _ struct{}) bool { return r.until[key.dentry].IsZero() })
}
