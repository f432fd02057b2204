package engine

import (
	"errors"
	"io/fs"
	"time"

	"github.com/deltafs/deltafs/snapshot"
)

// comparePatience is how long a caller waits to learn whether its answer may be cached.
// After that it gets one that is not.
const comparePatience = 100 * time.Millisecond

// variant is the comparison of a directory with what a kept version has at its path.
// It is guarded by tree.mu, and lasts until the next switch.
type variant struct {
	// finished is closed, and then nil, once the rest is set.
	finished chan struct{}
	began    time.Time
	err      error
	differences
}

// differences is empty if nothing below the directory differs. A version that lacks the
// directory has none either: the name above keeps its programs out.
type differences struct {
	path string
	// changed has the names that lead elsewhere in the kept version, or nowhere if nil.
	// Two directories with one name are one inode, and so no change. It is nil only
	// if nothing deeper differs either.
	changed map[string]*keptEntry
	// relisted is set if the names or their types differ. Entries then has the kept version's.
	relisted bool
	entries  []snapshot.Entry
	// above has the kept version's attributes of the directories on the path whose
	// permissions differ from those that the kernel checks, and own those of this one.
	above []snapshot.Attr
	own   *snapshot.Attr
}

// keptEntry is a name of a kept version.
type keptEntry struct {
	snapshot.Entry
	position int
	attr     snapshot.Attr
	err      error
}

// noVariant stands for every directory in which nothing differs.
var noVariant = &variant{}

func (v *variant) known() bool { return v.finished == nil && v.err == nil }

// comparedDir is listedDir for a directory that has been compared with each kept version,
// unless that takes too long.
func (t *tree) comparedDir(r *request) (*inode, error) {
	dir, err := t.listedDir(r)
	if err != nil {
		return nil, err
	}
	var pending *variant
	for _, k := range t.kept {
		if v := t.variant(k, dir); v.finished != nil && time.Since(v.began) < comparePatience {
			pending = v
		}
	}
	if pending == nil {
		return dir, nil
	}
	finished, patience := pending.finished, time.NewTimer(comparePatience-time.Since(pending.began))
	r.mayTakeLong()
	t.mu.Unlock()
	defer t.mu.Lock()
	select {
	case <-finished:
	case <-patience.C:
	}
	return nil, errAgain
}

// variant starts the comparison if there is none. Dir has its listing, and the caller has mu.
func (t *tree) variant(k *keptVersion, dir *inode) *variant {
	v := k.variants[dir]
	switch above := k.variants[dir.parent]; {
	case v != nil:
		return v
	case k.version == dir.version, k.Identity != "" && k.Identity == dir.version.Identity:
		v = noVariant
	case above != nil && above.known() && above.changed == nil && dir.parent.version == dir.version:
		v = noVariant
	default:
		v = t.startComparing(k, dir)
	}
	k.variants[dir] = v
	return v
}

func (t *tree) startComparing(k *keptVersion, dir *inode) *variant {
	v := &variant{finished: make(chan struct{}), began: time.Now()}
	job := dirComparison{route: routeTo(dir), children: dir.listing.children, stayed: t.stayedSince(k, dir)}
	own, other, withCurrent := dir.version.use(), k.use(), k.withCurrent
	if own != t.current {
		withCurrent = nil
	}
	go func() {
		defer own.done()
		defer other.done()
		found, err := guarded(func() (differences, error) {
			if job.comparer = (comparer{old: own, next: other}); withCurrent != nil {
				job.comparer = withCurrent()
			}
			job.cheap = true
			return job.run()
		})
		t.mu.Lock()
		defer t.mu.Unlock()
		close(v.finished)
		v.finished, v.differences, v.err = nil, found, err
	}()
	return v
}

// stayedSince marks the children of dir whose inodes every switch since k has carried over.
func (t *tree) stayedSince(k *keptVersion, dir *inode) []bool {
	stayed := make([]bool, len(dir.listing.children))
	if dir.version != t.current || k.serial > t.current.serial {
		return stayed
	}
	for i := range stayed {
		c := &dir.listing.children[i]
		stayed[i] = c.ready(dir) && !c.inode.isDir() && !c.inode.isLinked() && uint32(epoch(t.current.serial)-c.inode.epoch) >= t.current.serial-k.serial
	}
	return stayed
}

// dirComparison makes a variant. Its comparer's old version is the directory's own.
type dirComparison struct {
	comparer
	route route
	// children is the directory's listing, of which only the entries may be read.
	children []child
	stayed   []bool
}

func (c dirComparison) run() (d differences, err error) {
	if d.path, err = c.route.resolve(); err != nil {
		return d, err
	}
	node := c.next.Root()
	for i, s := range c.route {
		if i > 0 {
			if node, err = c.next.Lookup(node, s.name); errors.Is(err, fs.ErrNotExist) {
				return differences{}, nil
			} else if err != nil {
				return d, err
			}
		}
		attr, err := c.next.stat(node)
		switch {
		case err != nil || attr.Mode.Type() != snapshot.TypeDir:
			return differences{}, err
		case attr.Mode == s.attr.Mode && attr.UID == s.attr.UID && attr.GID == s.attr.GID:
		case i < len(c.route)-1:
			d.above = append(d.above, attr)
		default:
			d.own = &attr
		}
	}
	if snapshot.SameFingerprint(c.old.Snapshot, c.route[len(c.route)-1].node, c.next.Snapshot, node) {
		return differences{}, nil
	}
	entries, err := c.next.ReadDir(node)
	if err != nil {
		return d, err
	}
	if d.changed, d.relisted = c.merge(entries); d.relisted {
		d.entries = entries
	}
	return d, nil
}

func (c dirComparison) merge(entries []snapshot.Entry) (changed map[string]*keptEntry, relisted bool) {
	changed = map[string]*keptEntry{}
	i := 0
	for position, entry := range entries {
		for ; i < len(c.children) && c.children[i].Name < entry.Name; i++ {
			changed[c.children[i].Name], relisted = nil, true
		}
		shared := i < len(c.children) && c.children[i].Name == entry.Name
		relisted = relisted || !shared || c.children[i].Type != entry.Type
		if !shared || !c.same(i, entry) {
			attr, err := c.next.stat(entry.Node)
			changed[entry.Name] = &keptEntry{entry, position, attr, err}
		}
		if shared {
			i++
		}
	}
	for ; i < len(c.children); i++ {
		changed[c.children[i].Name], relisted = nil, true
	}
	return changed, relisted
}

func (c dirComparison) same(i int, other snapshot.Entry) bool {
	own := c.children[i].Entry
	if c.stayed[i] || own.Type == snapshot.TypeDir || other.Type == snapshot.TypeDir {
		return own.Type == other.Type
	}
	attr, err := c.old.stat(own.Node)
	return err == nil && c.unchanged(original{node: own.Node, attr: attr}, other.Node, nil)
}

// agreeOn reports whether all kept versions are known to have dir's own file under a
// name, or to lack it too. Only then may the kernel cache the answer. The caller has mu.
func (t *tree) agreeOn(dir *inode, name string) bool {
	for _, k := range t.kept {
		v := t.variant(k, dir)
		if _, changed := v.changed[name]; changed || !v.known() {
			return false
		}
	}
	return true
}

// agreeOnListing is agreeOn for the names and types in dir.
func (t *tree) agreeOnListing(dir *inode) bool {
	for _, k := range t.kept {
		if v := t.variant(k, dir); v.relisted || !v.known() {
			return false
		}
	}
	return true
}
