package fusefs

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/snapshot"
)

// version is a snapshot in service.
type version struct {
	snapshot.Snapshot
	partial snapshot.Partial // nil when the snapshot never waits for the network
	release func()
	// users counts being current, the inodes here that the kernel holds, and the
	// requests under way.
	users atomic.Int64
	// links finds the inode of a file with several names. It is guarded by tree.mu.
	links map[snapshot.Node]*inode
}

func newVersion(snap snapshot.Snapshot, release func()) *version {
	v := &version{Snapshot: snap, release: release, links: map[snapshot.Node]*inode{}}
	v.partial, _ = snap.(snapshot.Partial)
	v.users.Store(1)
	return v
}

func (v *version) use() *version {
	v.users.Add(1)
	return v
}

func (v *version) done() {
	if v.users.Add(-1) == 0 && v.release != nil {
		go v.release() // It may wait for the disk, and the caller may hold tree.mu.
	}
}

func (v *version) mayWait() bool { return v.partial != nil && !v.partial.Complete() }

// inode is an object as the kernel knows it. A switch moves an unchanged inode to
// the new version; any other stays on its own until the kernel lets it go.
type inode struct {
	// id is both FUSE's node id and st_ino. It is never used again.
	id      uint64
	parent  *inode
	version *version
	node    snapshot.Node
	attr    snapshot.Attr
	lookups uint32
	// loaded marks a file whose start has been read or pushed.
	loaded bool
	// digest is that of a small file's content once it was served whole, or else zero.
	digest atomic.Uint64
	// listing is nil until a directory is first searched or listed.
	listing *listing
}

func (in *inode) isDir() bool { return in.attr.Mode.Type() == snapshot.TypeDir }

// tree is the part of the snapshot that was ever visited. It outlives the kernel's
// own caches, so that inode numbers do. No snapshot is called with mu held.
type tree struct {
	mu      sync.Mutex
	current *version
	root    *inode
	// held has the inodes that the kernel can name.
	held   map[uint64]*inode
	lastID uint64
	// change is the switch under way, or nil.
	change   *change
	past     pastListings
	restarts restarts
	closed   bool

	requests, invalidations atomic.Uint64
}

func newTree(v *version) (*tree, error) {
	attr, err := statRoot(v)
	if err != nil {
		v.done()
		return nil, err
	}
	root := &inode{id: fuse.FUSE_ROOT_ID, version: v, node: v.Root(), attr: attr}
	t := &tree{current: v, root: root, held: map[uint64]*inode{}, lastID: root.id}
	t.hold(root)
	return t, nil
}

func statRoot(v *version) (snapshot.Attr, error) {
	attr, err := v.Stat(v.Root())
	if err == nil && attr.Mode.Type() != snapshot.TypeDir {
		err = errors.New("it is not a directory")
	}
	if err != nil {
		return attr, fmt.Errorf("the image's root: %w", err)
	}
	return attr, nil
}

// hold counts one more reference by the kernel. The caller has mu.
func (t *tree) hold(in *inode) {
	if in.lookups++; in.lookups == 1 {
		t.held[in.id] = in
		in.version.use()
	}
}

func (t *tree) forget(id, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	in := t.held[id]
	if in == nil || in == t.root {
		return
	}
	if in.lookups -= uint32(min(lookups, uint64(in.lookups))); in.lookups == 0 {
		in.loaded = false
		delete(t.held, id)
		in.version.done()
	}
}

// close lets go of everything after the unmount, which sends no forgets.
func (t *tree) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, in := range t.held {
		in.lookups = 0
		in.version.done()
	}
	clear(t.held)
	t.current.done()
	t.closed = true
}

// binding is where an inode's content was at one moment. It stays readable, across
// switches, until done is called.
type binding struct {
	*version
	node  snapshot.Node
	size  int64
	inode *inode
}

// bindLocked returns in's binding. The caller has mu.
func (in *inode) bindLocked() binding { return binding{in.version.use(), in.node, in.attr.Size, in} }

func (t *tree) bind(id uint64) (binding, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	in := t.held[id]
	if in == nil {
		return binding{}, false
	}
	return in.bindLocked(), true
}

// addChild gives a directory's entry its inode. The caller has mu.
func (t *tree) addChild(dir *inode, c *child, attr snapshot.Attr) error {
	v := dir.version
	isDir := attr.Mode.Type() == snapshot.TypeDir
	for above := dir; isDir && above != nil && above.version == v; above = above.parent {
		if above.node == c.Node {
			return fmt.Errorf("%q: directory cycle: it contains itself", c.Name)
		}
	}
	linked := !isDir && attr.Nlink > 1
	if in := v.links[c.Node]; linked && in != nil && in.version == v {
		c.inode = in
	} else {
		t.lastID++
		c.inode = &inode{id: t.lastID, parent: dir, version: v, node: c.Node, attr: attr}
		if linked {
			v.links[c.Node] = c.inode
		}
	}
	t.change.grew(dir)
	return nil
}
