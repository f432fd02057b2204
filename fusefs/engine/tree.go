package engine

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/deltafs/deltafs/fusefs/programs"
	"github.com/deltafs/deltafs/snapshot"
)

// version is a snapshot in service.
type version struct {
	Generation
	// serial counts the versions of a mount.
	serial  uint32
	partial snapshot.Partial  // nil when the snapshot never waits for the network
	cached  snapshot.Snapshot // nil unless it is a [snapshot.Cacher]
	// former is the identity of the version which this process left for this one, if any.
	former string
	// users counts being current, the inodes here that the kernel holds, and the
	// requests under way.
	users atomic.Int64
	// waiting counts the requests that may be waiting for the network.
	waiting atomic.Int32
	// links finds the inode of a file with several names, and any inode of an old version.
	// It is guarded by tree.mu.
	links map[snapshot.Node]*inode
}

const firstSerial = 1

func newVersion(gen Generation, serial uint32) *version {
	v := &version{Generation: gen, serial: serial, links: map[snapshot.Node]*inode{}}
	v.partial, _ = gen.Snapshot.(snapshot.Partial)
	if cacher, ok := gen.Snapshot.(snapshot.Cacher); ok {
		v.cached = cacher.Cached()
	}
	v.users.Store(1)
	return v
}

func (v *version) use() *version {
	v.users.Add(1)
	return v
}

// tryUse reports false for a version that has been released.
func (v *version) tryUse() bool {
	for {
		if n := v.users.Load(); n == 0 || v.users.CompareAndSwap(n, n+1) {
			return n > 0
		}
	}
}

func (v *version) done() {
	if v.users.Add(-1) == 0 {
		v.Discard()
	}
}

func (v *version) released() bool { return v.users.Load() == 0 }

// stat narrows the mode of a node that has an access control list. Enforcing lists would
// cost a request for each file, also in the trees that have none.
func (v *version) stat(node snapshot.Node) (snapshot.Attr, error) {
	return snapshot.PlainStat(v.Snapshot, node)
}

func (v *version) mayWait() bool { return v.partial != nil && !v.partial.Complete() }

// present reports whether a regular file can be read without the network.
func (v *version) present(file snapshot.Node) bool { return !v.mayWait() || v.partial.Present(file) }

// inode is an object as the kernel knows it. A switch moves an unchanged inode to
// the new version; any other stays on its own until the kernel lets it go.
type inode struct {
	*record
	parent  *inode
	version *version
	// listing is nil until a directory is first searched or listed by this process.
	listing *listing
	// digest is that of a small file's content once it was served whole, or else zero.
	digest atomic.Uint64
	// formerNode is its node in the version before, if a switch carried it over from there.
	formerNode snapshot.Node
	// waiters counts the requests in a directory that may be waiting for the network.
	waiters atomic.Int32
	// loaded marks a file whose start has been read, and a directory with such a file. A push of
	// that file could wait for the page that its own request has locked.
	loaded bool
	// pushed marks a file that the pusher has taken.
	pushed bool
	// library marks a file that is named as a shared library is.
	library bool
	// scouted marks a directory that the scout is about to list.
	scouted bool
	// inherited marks an inode whose count of lookups a kill may have left too high.
	inherited bool
	// carried marks an inode that the last switch moved here, so that formerNode is valid.
	carried bool
}

func (in *inode) isDir() bool { return in.attr.Mode.Type() == snapshot.TypeDir }

func (in *inode) isLinked() bool { return !in.isDir() && in.attr.Nlink > 1 }

// tree is the part of the snapshot that was ever visited. It outlives the kernel's
// own caches, so that inode numbers do. No snapshot is called with mu held.
type tree struct {
	state    *state
	notebook notebook

	mu       sync.Mutex
	current  *version
	versions map[uint32]*version
	root     *inode
	// inodes is indexed as the records are.
	inodes      []*inode
	freeRecords []uint32
	// leftBehind has the inodes of old versions.
	leftBehind []*inode
	// unlisted has the adopted children of directories that have no listing yet.
	unlisted map[*inode][]*inode
	// strayAbsences has names that were missed in removed directories.
	strayAbsences map[dentry]struct{}
	keeping
	// change is the switch under way, or nil.
	change   *change
	past     pastListings
	epochs   epochs
	restarts restarts
	closed   bool
}

func newTree(shared *state, book notebook) *tree {
	return &tree{
		state: shared, notebook: book, versions: map[uint32]*version{}, restarts: newRestarts(&shared.told),
		unlisted: map[*inode][]*inode{}, strayAbsences: map[dentry]struct{}{},
	}
}

func statRoot(v *version) (snapshot.Attr, error) {
	attr, err := v.stat(v.Root())
	if err == nil && attr.Mode.Type() != snapshot.TypeDir {
		err = errors.New("it is not a directory")
	}
	if err != nil {
		return attr, fmt.Errorf("the image's root: %w", err)
	}
	return attr, nil
}

const rootIndex = fuse.FUSE_ROOT_ID

// find returns the inode of a node id, or nil. The caller has mu.
func (t *tree) find(id uint64) *inode {
	if index := uint32(id); index < uint32(len(t.inodes)) && t.inodes[index] != nil && t.inodes[index].id == id {
		return t.inodes[index]
	}
	return nil
}

// held is find for an inode that the kernel has.
func (t *tree) held(id uint64) *inode {
	if in := t.find(id); in != nil && in.lookups > 0 {
		return in
	}
	return nil
}

// hold counts one more reference by the kernel. The caller has mu.
func (t *tree) hold(in *inode) {
	if in.lookups++; in.lookups == 1 {
		in.version.use()
	}
}

func (t *tree) forget(id, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if in := t.held(id); in != nil && in != t.root {
		in.drop(uint32(min(lookups, uint64(in.lookups))))
	}
}

func (in *inode) drop(lookups uint32) {
	if in.lookups -= lookups; in.lookups == 0 {
		in.loaded, in.pushed = false, false
		in.version.done()
	}
}

// close lets go of everything after the unmount, which sends no forgets. The caller has mu.
func (t *tree) close() {
	for _, in := range t.inodes {
		if in != nil && in.lookups > 0 {
			in.version.done()
		}
	}
	for _, k := range t.kept {
		k.done()
	}
	t.current.done()
	t.kept, t.closed = nil, true
}

// binding is where an inode's content was at one moment. It stays readable, across
// switches, until done is called.
type binding struct {
	*version
	// Snapshot is that of the version, or its cached part.
	snapshot.Snapshot
	id           uint64
	node         snapshot.Node
	size, sparse int64
	inode        *inode
}

// bindLocked returns in's binding. The caller has mu.
func (in *inode) bindLocked() binding {
	return binding{in.version.use(), in.version.Snapshot, in.id, in.node, in.attr.Size, in.attr.Sparse, in}
}

func (t *tree) bind(id uint64) (binding, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	in := t.held(id)
	if in == nil {
		return binding{}, false
	}
	return in.bindLocked(), true
}

// addChild gives the entry at a position of dir its inode. The caller has mu.
func (t *tree) addChild(dir *inode, position int, attr snapshot.Attr) (err error) {
	c := &dir.listing.children[position]
	t.change.grew(dir)
	c.inode, err = t.inodeOf(dir, dir.version, c.Entry, position, attr)
	return err
}

// inodeOf finds or makes the inode of the entry that v has at a position of dir. The caller has mu.
func (t *tree) inodeOf(dir *inode, v *version, entry snapshot.Entry, position int, attr snapshot.Attr) (*inode, error) {
	isDir := attr.Mode.Type() == snapshot.TypeDir
	for above := dir; isDir && above != nil && above.version == v; above = above.parent {
		if above.node == entry.Node {
			return nil, fmt.Errorf("%q: directory cycle: it contains itself", entry.Name)
		}
	}
	if in := v.links[entry.Node]; in != nil && in.version == v {
		return in, nil
	}
	r, err := t.allocate()
	if err != nil {
		return nil, err
	}
	r.number, r.parentID, r.attr, r.epoch = t.numberOf(v, entry), dir.id, attr, epoch(t.current.serial)
	r.set(place{entry.Node, uint32(position), v.serial})
	in := &inode{record: r, parent: dir, version: v, library: programs.IsLibrary(entry.Name)}
	if t.inodes[uint32(r.id)] = in; v != t.current {
		t.leaveBehind(in)
	} else if in.isLinked() {
		v.links[entry.Node] = in
	}
	return in, nil
}

// leaveBehind notes an inode of an old version. The caller has mu.
func (t *tree) leaveBehind(in *inode) {
	t.leftBehind, in.version.links[in.node] = append(t.leftBehind, in), in
}

// allocate returns a blank record with a node id that was never used.
func (t *tree) allocate() (*record, error) {
	index, last := uint32(len(t.inodes)), len(t.freeRecords)-1
	if last >= 0 {
		index, t.freeRecords = t.freeRecords[last], t.freeRecords[:last]
	}
	r, err := t.state.record(index)
	if err != nil {
		return nil, err
	}
	if last < 0 {
		r.id, t.inodes = uint64(index), append(t.inodes, nil)
		t.state.recordsUsed.Store(index + 1)
		return r, nil
	}
	r.id += 1 << 32
	r.base, r.listedAt, r.lookups, r.searched, r.openEnds = 0, 0, 0, false, 0
	return r, nil
}

// free gives up the record of an inode whose version has been released.
func (t *tree) free(in *inode) {
	shared, private := in.record, *in.record
	in.record = &private // A removed directory may still list it.
	shared.unset()
	t.inodes[uint32(in.id)] = nil
	t.freeRecords = append(t.freeRecords, uint32(in.id))
	delete(t.unlisted, in)
}

// Inode numbers stay below 2^32 where they can, for old 32-bit programs.
const (
	rootNumber         = 1
	firstCountedNumber = 1 << 31
)

// numberOf returns st_ino for a new inode. In the version that was mounted it comes from
// the image, so fresh mounts agree. Later ones are counted, so none is ever used twice.
func (t *tree) numberOf(v *version, entry snapshot.Entry) uint64 {
	if v.serial != firstSerial {
		return t.state.lastNumber.Add(1)
	}
	own := uint64(entry.Node)
	if entry.Number != 0 {
		own = uint64(entry.Number) - 1
	}
	if own < firstCountedNumber-rootNumber-1 {
		return own + rootNumber + 1
	}
	return own | 1<<63
}
