package engine

import (
	"maps"
	"path"
	"slices"
	"time"
)

// The kernel keeps unused names for as long as it has memory. Those in a removed directory
// hold the directory, and with it a whole generation on disk. Sweeping drops them.
const (
	firstSweep   = 2 * time.Second
	slowestSweep = 16 * time.Second
	// maxStrayAbsences bounds the missing names that are remembered between two sweeps.
	maxStrayAbsences = 4096
)

// sweepUntil sweeps while old versions are left.
func (fs *FS) sweepUntil(ended <-chan struct{}) {
	var suspects map[uint64]uint32
	pause := firstSweep
	for timer := time.NewTimer(pause); ; {
		select {
		case <-ended:
			return
		case <-fs.switched:
			pause = firstSweep // The timer runs on, or frequent switches would put it off for ever.
			if suspects == nil {
				suspects = map[uint64]uint32{}
				timer.Reset(pause)
			}
		case <-timer.C:
			if suspects = fs.sweep(suspects); suspects != nil {
				timer.Reset(pause)
				pause = min(2*pause, slowestSweep)
			}
		}
	}
}

// sweep returns nil when no old version is left. Otherwise it returns the counts of the
// inherited inodes that the kernel turned out to lack. If the next sweep finds the same,
// no reply or forget was under way, and the count is one that a kill left too high.
func (fs *FS) sweep(suspects map[uint64]uint32) map[uint64]uint32 {
	if !fs.switching.TryLock() {
		return map[uint64]uint32{}
	}
	defer fs.switching.Unlock()
	t := fs.tree
	fs.invalidate(t.exposedNames())
	lacking := fs.lanes[switchLane].invalidate(t.leftovers())

	t.mu.Lock()
	defer t.mu.Unlock()
	next := map[uint64]uint32{}
	for _, miss := range lacking {
		if in := t.held(miss.subject); in != nil && suspects[in.id] == in.lookups {
			in.drop(in.lookups)
		} else if in != nil {
			next[in.id] = in.lookups
		}
	}
	if t.freeReleased(); len(t.versions) == 1 {
		return nil
	}
	return next
}

// leftovers returns what makes the kernel let go of old inodes that nothing uses.
func (t *tree) leftovers() (drops []invalidation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for name := range t.strayAbsences {
		if dir := t.held(name.Dir); dir == nil || dir.waiters.Load() == 0 {
			drops = append(drops, invalidation{kind: dropName, id: name.Dir, name: name.Name})
			delete(t.strayAbsences, name)
		}
	}
	for _, in := range slices.Clone(t.leftBehind) {
		if in.lookups == 0 || t.keptAs(in.serial) != nil {
			continue
		}
		if in.inherited {
			drops = append(drops, invalidation{kind: dropAttrs, id: in.id, subject: in.id})
		}
		if t.state.minor >= pruneMinor {
			drops = append(drops, invalidation{kind: dropIfUnused, id: in.id})
		} else if in.isDir() {
			drops = t.appendHeldNames(drops, in)
		}
	}
	return drops
}

// appendHeldNames drops the names in a removed directory, in use or not. The kernel then
// frees each when its last user goes. It may release mu meanwhile.
func (t *tree) appendHeldNames(drops []invalidation, dir *inode) []invalidation {
	if t.restoreListing(dir) != nil || dir.listing == nil || dir.waiters.Load() > 0 {
		return drops
	}
	for _, c := range dir.listing.children {
		if c.inode != nil && c.inode.lookups > 0 {
			drops = append(drops, invalidation{kind: dropName, id: dir.id, name: c.Name})
		}
	}
	return drops
}

// exposedNames returns what drops the names under which programs were given old inodes,
// once after a version has ceased to be kept. The names have expired, but hold that version.
func (t *tree) exposedNames() (drops []invalidation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.exposed || t.exposedSwept == t.keptChanges {
		return nil
	}
	t.exposed, t.exposedSwept = len(t.kept) > 0, t.keptChanges
	type origin struct {
		dir *inode
		*version
	}
	origins := map[origin]struct{}{}
	for _, in := range t.leftBehind {
		if in.lookups > 0 && in.parent != nil && in.parent.version != in.version && t.keptAs(in.serial) == nil {
			origins[origin{in.parent, in.version}] = struct{}{}
		}
	}
	for o := range origins {
		if t.restoreListing(o.dir) != nil || o.dir.listing == nil || !o.tryUse() {
			continue
		}
		route := routeTo(o.dir)
		t.mu.Unlock()
		dirPath, entries, _ := route.listIn(o.version)
		if !t.programs.KnowsMounts() {
			t.programs.ReadMounts()
		}
		t.mu.Lock()
		for _, entry := range entries {
			in, own := o.links[entry.Node], o.dir.heldChild(entry.Name)
			switch {
			case in == nil || in.version != o.version || in.lookups == 0:
			case own != nil && own.isDir() || t.programs.MountedOver(path.Join(dirPath, entry.Name)):
			case in.isDir() && t.keptVersionHas(o.dir, entry.Name):
			default:
				drops = append(drops, invalidation{kind: dropName, id: o.dir.id, name: entry.Name})
			}
		}
		o.done()
	}
	return drops
}

// keptVersionHas reports whether a name that dir's own version lacks may still serve a
// program. If that is not known yet, the next sweep asks again.
func (t *tree) keptVersionHas(dir *inode, name string) bool {
	return slices.ContainsFunc(t.kept, func(k *keptVersion) bool {
		v := t.variant(k, dir)
		if v.finished != nil {
			t.exposedSwept--
		}
		return !v.known() || v.changed[name] != nil
	})
}

// freeReleased forgets the versions that are of no more use. The caller has mu.
func (t *tree) freeReleased() {
	maps.DeleteFunc(t.versions, func(_ uint32, v *version) bool { return v.released() })
	t.leftBehind = slices.DeleteFunc(t.leftBehind, func(in *inode) bool {
		if t.versions[in.serial] != nil {
			return false
		}
		t.free(in)
		return true
	})
}
