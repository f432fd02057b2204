package engine

import (
	"encoding/json"
	"slices"
	"sync"
	"time"

	"github.com/deltafs/deltafs/fusefs/programs"
	"github.com/deltafs/deltafs/snapshot"
)

// ProgramOptions lets programs keep their version through switches.
// docs/internals/programs.md explains how.
type ProgramOptions struct {
	programs.Rules
	programs.Mount
	// Remember stores a memo for this server's successors, which get the last as Memo.
	Remember func(json.RawMessage)
	Memo     json.RawMessage
}

// keeping is the part of a tree that serves old programs. It is guarded by tree.mu.
type keeping struct {
	// programs is nil if there are no [ProgramOptions]. It is set once.
	programs *programs.Table
	// kept has the versions that a caller may see in place of the current one. The kernel
	// caches a name or a listing only if all of them agree with its directory's own.
	kept        []*keptVersion
	keptChanges int
	// removedDirs lets all kept versions share the inode of a directory that the current one lacks.
	removedDirs map[dentry]*inode
	// exposed is set if the kernel may have names for old inodes. ExposedSwept is
	// keptChanges as of when they were last dropped.
	exposed      bool
	exposedSwept int
	remember     func()
}

type keptVersion struct {
	*version
	variants    map[*inode]*variant
	withCurrent func() comparer
	// graceEnds is set while a program may still be starting from this version.
	graceEnds time.Time
	// draining is set until the kernel has dropped what differs in a version that was added.
	draining bool
}

const (
	// startGrace is how long after a switch a process may take to map a program file that
	// it had opened before.
	startGrace = 2 * time.Second
	gracePoll  = 20 * time.Millisecond
	// programPoll is how often the programs that keep a version are looked at.
	programPoll = 500 * time.Millisecond
)

// keptAs returns the kept version with a serial number, or nil.
func (t *tree) keptAs(serial uint32) *keptVersion {
	for _, k := range t.kept {
		if k.serial == serial {
			return k
		}
	}
	return nil
}

func (t *tree) keep(v *version) *keptVersion {
	k := &keptVersion{version: v.use()}
	k.compareWith(t.current)
	t.kept = append(t.kept, k)
	t.keptChanges++
	return k
}

func (k *keptVersion) compareWith(current *version) {
	k.variants = map[*inode]*variant{}
	k.withCurrent = sync.OnceValue(func() comparer { return newComparer(current, k.version) })
}

func (t *tree) unkeep(k *keptVersion) {
	if t.keptAs(k.serial) != k {
		return
	}
	if t.kept = slices.DeleteFunc(slices.Clone(t.kept), func(other *keptVersion) bool { return other == k }); len(t.kept) == 0 {
		clear(t.removedDirs)
	}
	t.keptChanges++
	k.done()
}

// keepLeft is the part of a flip that keeps the old version, until it is known who needs it.
func (t *tree) keepLeft(old *version, changed []changedDir) {
	if t.programs == nil {
		return
	}
	for _, k := range t.kept {
		k.compareWith(t.current)
	}
	t.keep(old).graceEnds = time.Now().Add(startGrace)
	t.programs.Switched(programs.Version(t.current.serial))
	for _, dir := range changed {
		for _, name := range dir.Names {
			delete(t.removedDirs, dentry{dir.ID, name.Name})
			if in := t.find(name.Old); in != nil && in.isDir() {
				t.removedDirs[dentry{dir.ID, name.Name}] = in
			}
		}
	}
}

// findPrograms follows a flip or a takeover.
func (fs *FS) findPrograms() {
	t := fs.tree
	if t.programs == nil {
		return
	}
	t.mu.Lock()
	anyKept := len(t.kept) > 0
	t.mu.Unlock()
	if anyKept {
		t.programs.Scan()
	} else {
		t.remember()
	}
	fs.retireUnused()
	wake(fs.claimed)
}

// watchProgramsUntil polls for as long as any version is kept or held.
func (fs *FS) watchProgramsUntil(ended <-chan struct{}) {
	var due <-chan time.Time
	for polled := time.Now(); ; {
		select {
		case <-ended:
			return
		case <-fs.claimed:
		case <-due:
		}
		if time.Since(polled) >= programPoll && !fs.tree.programs.Idle() {
			fs.tree.programs.Poll()
			polled = time.Now()
		}
		switch starting := fs.retireUnused(); {
		case starting:
			due = time.After(gracePoll)
		case !fs.tree.programs.Idle():
			due = time.After(programPoll - time.Since(polled))
		default:
			due = nil
		}
	}
}

// retireUnused lets go of the versions that no program keeps. It reports whether a program
// may still be starting from one.
func (fs *FS) retireUnused() (starting bool) {
	t := fs.tree
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, k := range t.kept {
		if !k.graceEnds.IsZero() && t.hasOpenProgram(k.version) {
			if time.Now().Before(k.graceEnds) || k.waiting.Load() > 0 {
				starting = true
				continue
			}
			t.mu.Unlock()
			t.programs.Scan()
			t.mu.Lock()
		}
		if k.graceEnds = (time.Time{}); !k.draining && t.programs.Retire(programs.Version(k.serial)) {
			t.unkeep(k)
			wake(fs.switched)
		}
	}
	return starting
}

// hasOpenProgram reports whether the kernel has an executable or a library that only v has.
func (t *tree) hasOpenProgram(v *version) bool {
	return !t.closed && slices.ContainsFunc(t.leftBehind, func(in *inode) bool {
		return in.version == v && in.lookups > 0 && in.attr.Mode.Type() == snapshot.TypeRegular && (in.library || in.attr.Mode&0o111 != 0)
	})
}

// ReplacedIn implements [programs.Tree].
func (t *tree) ReplacedIn(numbers []uint64) (oldest programs.Version) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, k := range t.kept { // They are in order of age.
		if !k.draining && slices.ContainsFunc(t.leftBehind, func(in *inode) bool {
			return in.version == k.version && in.lookups > 0 && slices.Contains(numbers, in.number)
		}) {
			return programs.Version(k.serial)
		}
	}
	return programs.Current
}

// Has implements [programs.Tree].
func (t *tree) Has(serial programs.Version, path string) bool {
	t.mu.Lock()
	k := t.keptAs(uint32(serial))
	if k == nil || !k.tryUse() {
		t.mu.Unlock()
		return false
	}
	t.mu.Unlock()
	defer k.done()
	_, err := snapshot.Resolve(k.Snapshot, path)
	return err == nil
}

// memo is what a server remembers of programs. Its field names are the format.
type memo struct {
	programs.Saved
	// Keys has those of the added versions, which the notes may lack.
	Keys map[uint32][]byte
}

// trackPrograms comes before the first request.
func (t *tree) trackPrograms(opts *ProgramOptions, current uint32) {
	if opts == nil {
		return
	}
	var ordered sync.Mutex
	t.removedDirs = map[dentry]*inode{}
	t.remember = func() {
		ordered.Lock()
		defer ordered.Unlock()
		m := memo{t.programs.Save(), map[uint32][]byte{}}
		t.mu.Lock()
		for serial, v := range t.versions {
			if serial >= firstAddedSerial {
				m.Keys[serial] = []byte(v.Key)
			}
		}
		t.mu.Unlock()
		encoded, _ := json.Marshal(m) // It has only numbers and strings.
		opts.Remember(encoded)
	}
	t.programs = programs.New(opts.Rules, opts.Mount, t, programs.Version(current), t.remember)
}

// recall returns the versions that a predecessor kept, and adds their keys.
func (t *tree) recall(opts *ProgramOptions, keys map[uint32]string) []programs.Version {
	var m memo
	if opts == nil || json.Unmarshal(opts.Memo, &m) != nil { // There may be none yet.
		return nil
	}
	for serial, key := range m.Keys {
		keys[serial] = string(key)
	}
	kept := t.programs.Restore(m.Saved)
	slices.Sort(kept)
	return kept
}
