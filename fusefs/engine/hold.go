package engine

import (
	"errors"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/fusefs/programs"
	"github.com/deltafs/deltafs/snapshot"
)

// The methods of this file need [Options.Programs].

// firstAddedSerial is the first serial number of the versions that are kept without ever
// having been current.
const firstAddedSerial = 1 << 31

// Hold makes a process and its later children keep the version that it sees.
func (fs *FS) Hold(h programs.Holder) error {
	defer wake(fs.claimed)
	return fs.tree.programs.Hold(h, programs.Current)
}

// HoldGeneration is [FS.Hold] for any generation. It releases gen, even if it fails.
func (fs *FS) HoldGeneration(h programs.Holder, gen Generation) error {
	defer wake(fs.claimed)
	t, v := fs.tree, newVersion(gen, 0)
	defer v.done()
	if err := t.holdServed(h, gen.Identity); !errors.Is(err, programs.ErrRetired) {
		return err
	}
	if err := t.programs.MayAdd(h); err != nil {
		return err
	}
	if _, err := t.admit(v); err != nil {
		return err
	}
	fs.switching.Lock()
	defer fs.switching.Unlock()
	if err := t.holdServed(h, gen.Identity); !errors.Is(err, programs.ErrRetired) {
		return err
	}
	t.mu.Lock()
	if t.closed {
		t.mu.Unlock()
		return ErrUnmounted
	}
	v.serial = firstAddedSerial | t.state.added.Add(1)
	t.versions[v.serial] = v
	k := t.keep(v)
	k.draining = true
	t.mu.Unlock()

	drops, err := fs.differingNames(k)
	for err == errAgain { //nolint:errorlint // It is never wrapped.
		drops, err = fs.differingNames(k)
	}
	if err == nil {
		fs.invalidate(drops)
		err = t.programs.HoldAdded(h, programs.Version(v.serial))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	k.draining = false
	return err
}

// holdServed gives [programs.ErrRetired] unless a generation is the current one, or kept.
func (t *tree) holdServed(h programs.Holder, identity string) error {
	t.mu.Lock()
	var served *version
	for _, k := range t.kept {
		if k.Identity == identity {
			served = k.version
		}
	}
	if t.current.Identity == identity {
		served = t.current
	}
	t.mu.Unlock()
	if served == nil || identity == "" {
		return programs.ErrRetired
	}
	return t.programs.Hold(h, programs.Version(served.serial))
}

// differingNames returns what the kernel must drop before any caller is shown k. The caller
// has switching, which is released during each comparison, so that no switch waits for those.
func (fs *FS) differingNames(k *keptVersion) (drops []invalidation, err error) {
	t := fs.tree
	t.programs.ReadMounts()
	t.mu.Lock()
	defer t.mu.Unlock()
	current := t.current
	for _, dir := range slices.Clone(t.inodes) {
		if t.closed {
			return nil, ErrUnmounted
		}
		if dir == nil || !dir.searched || dir.lookups == 0 {
			continue
		}
		if err := t.restoreListing(dir); err != nil && dir.lookups > 0 {
			return nil, err
		} else if dir.lookups == 0 {
			continue
		}
		v := t.variant(k, dir)
		if finished := v.finished; finished != nil {
			t.mu.Unlock()
			fs.switching.Unlock()
			<-finished
			fs.switching.Lock()
			t.mu.Lock()
		}
		if t.closed || t.current != current {
			return nil, errAgain
		}
		if v.err != nil {
			return nil, v.err
		}
		for name := range v.changed {
			if drop, ok := t.dropOf(dir, v, name); ok {
				drops = append(drops, drop)
			}
		}
		if v.relisted {
			drops = append(drops, invalidation{kind: dropListing, id: dir.id})
		}
	}
	return drops, nil
}

// dropOf reports false for a name that is occupied. It may release mu.
func (t *tree) dropOf(dir *inode, v *variant, name string) (invalidation, bool) {
	var c caller
	occupied, err := t.occupied(&c, dir, v, name)
	if err != nil {
		occupied, _ = t.occupied(&c, dir, v, name)
	}
	drop := invalidation{kind: dropName, id: dir.id, name: name}
	if i, found := dir.listing.find(name); found && dir.listing.children[i].inode != nil {
		drop.subject = dir.listing.children[i].inode.id
	}
	return drop, !occupied
}

// MoveOn is for a process that has asked for a switch. See [programs.Table.MoveOn].
func (fs *FS) MoveOn(pid int) {
	fs.tree.programs.MoveOn(pid)
	wake(fs.claimed)
}

// Poll takes note of the processes that have started since the last look.
func (fs *FS) Poll() {
	if !fs.tree.programs.Idle() {
		fs.tree.programs.Poll()
		fs.retireUnused()
	}
}

// Use says who uses a version.
type Use struct {
	Key     string
	Current bool
	// Programs is empty for an old version of which only files are open.
	Programs []programs.Program
}

// Uses returns the versions that are in use, oldest first.
func (fs *FS) Uses() (uses []Use) {
	t := fs.tree
	all := t.programs.Programs()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, serial := range slices.Sorted(maps.Keys(t.versions)) {
		if v := t.versions[serial]; !v.released() {
			others := func(p programs.Program) bool { return uint32(p.Version) != serial }
			uses = append(uses, Use{v.Key, v == t.current, slices.DeleteFunc(slices.Clone(all), others)})
		}
	}
	return uses
}

// OpenFiles returns the regular files that are open or mapped, by the key of their version.
// Of an old version it has all that the kernel holds, since not every process can be seen.
func (fs *FS) OpenFiles() map[string][]snapshot.Node {
	t := fs.tree
	numbers := t.programs.OpenFiles()
	slices.Sort(numbers)
	t.mu.Lock()
	defer t.mu.Unlock()
	files := map[string][]snapshot.Node{}
	for _, in := range t.inodes {
		if t.closed || in == nil || in.lookups == 0 || in.attr.Mode.Type() != snapshot.TypeRegular {
			continue
		}
		if _, open := slices.BinarySearch(numbers, in.number); open || in.version != t.current {
			files[in.version.Key] = append(files[in.version.Key], in.node)
		}
	}
	return files
}
