package engine

import (
	"fmt"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/fusefs/programs"
	"github.com/deltafs/deltafs/snapshot"
)

// versionsInUse returns the current serial number, and then those of the old versions
// that are kept, or of which the kernel holds something.
func (s *state) versionsInUse(current uint32, kept []programs.Version) ([]uint32, error) {
	old := map[uint32]struct{}{}
	for _, serial := range kept {
		old[uint32(serial)] = struct{}{}
	}
	for index := range s.recordsUsed.Load() {
		r, err := s.record(index)
		if err != nil {
			return nil, err
		}
		if r.serial != 0 && r.serial != current && r.staged.serial != current && r.lookups > 0 {
			old[r.serial] = struct{}{}
		}
	}
	return slices.AppendSeq([]uint32{current}, maps.Keys(old)), nil
}

// start fills an empty tree, and returns what is left to do of an interrupted switch.
func (t *tree) start(opts Options) (unsettled []changedDir, err error) {
	current := t.state.current.Load()
	if current == 0 {
		t.trackPrograms(opts.Programs, firstSerial)
		return nil, t.plant(newVersion(opts.First, firstSerial))
	}
	defer opts.First.Discard()
	n, err := t.notebook.read(current)
	if err != nil {
		return nil, err
	}
	t.trackPrograms(opts.Programs, current)
	kept := t.recall(opts.Programs, n.Keys)
	serials, err := t.state.versionsInUse(current, kept)
	if err != nil {
		return nil, err
	}
	for _, serial := range serials {
		gen, err := opts.Open(n.Keys[serial])
		if err != nil && serial == current {
			return nil, err
		} else if err != nil {
			gen = Generation{Snapshot: lost{fmt.Errorf("an old version that is still in use cannot be opened again: %w", err)}}
		}
		gen.Key = n.Keys[serial]
		t.versions[serial] = newVersion(gen, serial)
		defer t.versions[serial].done()
	}
	t.current = t.versions[current].use()
	for _, serial := range kept {
		t.keep(t.versions[uint32(serial)])
		t.exposed = true
	}
	t.epochs = n.Epochs
	t.beginEpoch()
	t.adoptInodes()
	t.past.add(n.Past)
	maps.Copy(t.restarts.removed, n.Removed)
	if t.state.settled.Load() == current {
		return nil, nil
	}
	t.change = &change{}
	t.beginSettling(n)
	return n.Changed, nil
}

// plant makes the root of a new mount.
func (t *tree) plant(v *version) error {
	defer v.done()
	attr, err := statRoot(v)
	if err != nil {
		return err
	}
	if err := t.notebook.write(v.serial, notes{Keys: map[uint32]string{v.serial: v.Key}}); err != nil {
		return err
	}
	r, err := t.state.record(rootIndex)
	if err != nil {
		return err
	}
	*r = record{id: rootIndex, number: rootNumber, place: place{node: v.Root(), serial: v.serial}, attr: attr, epoch: firstSerial}
	t.root = &inode{record: r, version: v}
	t.inodes = []*inode{rootIndex: t.root}
	t.current, t.versions[v.serial] = v.use(), v
	if !v.Arrived.IsZero() {
		t.state.began[v.serial%2] = v.Arrived.UnixNano()
	}
	t.state.noXattrs = v.Totals().Xattrs == snapshot.XattrsUnsupported
	t.beginEpoch()
	t.hold(t.root)
	t.state.recordsUsed.Store(rootIndex + 1)
	t.state.settled.Store(v.serial)
	t.state.current.Store(v.serial)
	return nil
}

// adoptInodes rebuilds the tree from the records alone. Listings are read again when they
// are next needed, so taking over never waits for the network.
func (t *tree) adoptInodes() {
	t.inodes = make([]*inode, t.state.recordsUsed.Load())
	for index := uint32(rootIndex); int(index) < len(t.inodes); index++ {
		r, _ := t.state.record(index) // versionsInUse has mapped them all.
		if r.staged.serial == t.current.serial {
			r.set(r.staged)
		}
		r.staged.unset() // Any other is of a flip that never came.
		v := t.versions[r.serial]
		if v == nil {
			r.unset()
			t.freeRecords = append(t.freeRecords, index)
			continue
		}
		in := &inode{record: r, version: v, inherited: true}
		if t.inodes[index] = in; r.lookups > 0 {
			v.use()
		}
		if v != t.current {
			t.leaveBehind(in)
		}
	}
	t.root = t.inodes[rootIndex]
	for _, in := range t.inodes {
		if in == nil {
			continue
		}
		in.parent = t.find(in.parentID)
		if in.isLinked() {
			in.version.links[in.node] = in
		} else if in.parent != nil && in.parent.version == in.version {
			t.unlisted[in.parent] = append(t.unlisted[in.parent], in)
		}
	}
}

// restoreChildren puts adopted inodes back into the listing that dir has just got.
func (t *tree) restoreChildren(dir *inode) {
	children := dir.listing.children
	for _, in := range t.unlisted[dir] {
		if int(in.position) < len(children) && children[in.position].Node == in.node {
			children[in.position].inode = in
		}
	}
	delete(t.unlisted, dir)
	// Which names of a hard link were used is not recorded, so all count as used.
	for i := range children {
		if in := dir.version.links[children[i].Node]; in != nil && in.version == dir.version {
			children[i].inode = in
		}
	}
}

// lost stands in for a snapshot that could not be opened again.
type lost struct{ err error }

func (lost) Root() snapshot.Node                                   { return 0 }
func (lost) Totals() snapshot.Totals                               { return snapshot.Totals{} }
func (l lost) Stat(snapshot.Node) (snapshot.Attr, error)           { return snapshot.Attr{}, l.err }
func (l lost) Lookup(snapshot.Node, string) (snapshot.Node, error) { return 0, l.err }
func (l lost) ReadDir(snapshot.Node) ([]snapshot.Entry, error)     { return nil, l.err }
func (l lost) ReadAt(snapshot.Node, []byte, int64) (int, error)    { return 0, l.err }
func (l lost) Readlink(snapshot.Node) (string, error)              { return "", l.err }
func (l lost) Xattrs(snapshot.Node) ([]snapshot.Xattr, error)      { return nil, l.err }
