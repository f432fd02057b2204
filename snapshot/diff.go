package snapshot

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
)

// ChangeKind says what happened to a path.
type ChangeKind string

// The kinds of [Change].
const (
	Added   ChangeKind = "added"
	Changed ChangeKind = "changed"
	Removed ChangeKind = "removed"
)

// Change is one path that differs between two snapshots.
type Change struct {
	Kind ChangeKind `json:"kind"`
	Path string     `json:"path"`
}

// Diff calls visit for each path that was added, changed or removed, parents
// first and names in order. A path has changed when its type, content,
// permissions, owner or extended attributes have; times alone do not count.
// With clean, relative paths, it looks only at what lies at or below one of them.
func Diff(old, next Snapshot, visit func(Change) error, paths ...string) error {
	d := differ{old: old, next: next, visit: visit, paths: paths}
	if comparer, ok := old.(Comparer); ok {
		d.match = comparer.Matcher(next, false)
	}
	return d.compare(".", old.Root(), next.Root(), 0)
}

type differ struct {
	old, next Snapshot
	visit     func(Change) error
	paths     []string
	match     Matcher
	guards    [2]treeGuard
}

func isWithin(name, dir string) bool {
	rest, ok := strings.CutPrefix(name, dir)
	return dir == "." || ok && (rest == "" || rest[0] == '/')
}

func (d *differ) wants(name string) bool {
	return len(d.paths) == 0 || slices.ContainsFunc(d.paths, func(p string) bool { return isWithin(name, p) })
}

// skips reports whether nothing at or below name is wanted.
func (d *differ) skips(name string) bool {
	return !d.wants(name) && !slices.ContainsFunc(d.paths, func(p string) bool { return isWithin(p, name) })
}

func (d *differ) compare(name string, before, after Node, depth int) error {
	if d.skips(name) {
		return nil
	}
	a, errA := d.old.Stat(before)
	b, errB := d.next.Stat(after)
	if err := errors.Join(errA, errB); err != nil {
		return fmt.Errorf("%q: %w", name, err)
	}
	same := a.Mode == b.Mode && a.UID == b.UID && a.GID == b.GID && a.Rdev == b.Rdev
	if !d.wants(name) {
		same = true
	} else if same {
		var err error
		if same, err = sameContent(d.old, before, a, d.next, after, b, d.match); err != nil {
			return fmt.Errorf("%q: %w", name, err)
		}
	}
	if !same {
		if err := d.visit(Change{Changed, name}); err != nil {
			return err
		}
	}
	wasDir, isDir := a.Mode.Type() == TypeDir, b.Mode.Type() == TypeDir
	switch {
	case wasDir && isDir:
		return d.compareDirs(name, before, after, depth)
	case wasDir:
		return d.all(Removed, d.old, name, before, false)
	case isDir:
		return d.all(Added, d.next, name, after, false)
	}
	return nil
}

func (d *differ) compareDirs(name string, before, after Node, depth int) error {
	if SameFingerprint(d.old, before, d.next, after) {
		return nil
	}
	a, errA := d.guards[0].readDir(d.old, name, before, depth)
	b, errB := d.guards[1].readDir(d.next, name, after, depth)
	err := errors.Join(errA, errB)
	for err == nil && len(a)+len(b) > 0 {
		switch {
		case len(b) == 0 || len(a) > 0 && a[0].Name < b[0].Name:
			err = d.all(Removed, d.old, path.Join(name, a[0].Name), a[0].Node, true)
			a = a[1:]
		case len(a) == 0 || b[0].Name < a[0].Name:
			err = d.all(Added, d.next, path.Join(name, b[0].Name), b[0].Node, true)
			b = b[1:]
		default:
			err = d.compare(path.Join(name, a[0].Name), a[0].Node, b[0].Node, depth+1)
			a, b = a[1:], b[1:]
		}
	}
	return err
}

// all reports everything below top as one kind of change.
func (d *differ) all(kind ChangeKind, s Snapshot, name string, top Node, withTop bool) error {
	return Walk(s, top, func(below string, _ Node, _ Attr) error {
		whole := path.Join(name, below)
		switch {
		case d.skips(whole):
			return fs.SkipDir
		case below == "." && !withTop || !d.wants(whole):
			return nil
		}
		return d.visit(Change{kind, whole})
	})
}

// SameFingerprint reports whether two nodes have one and the same [Fingerprint].
func SameFingerprint(a Snapshot, nodeA Node, b Snapshot, nodeB Node) bool {
	printerA, okA := a.(Fingerprinter)
	printerB, okB := b.(Fingerprinter)
	if !okA || !okB {
		return false
	}
	printA, ok := printerA.Fingerprint(nodeA)
	if !ok {
		return false
	}
	printB, ok := printerB.Fingerprint(nodeB)
	return ok && printA == printB
}

// SameContent reports whether two nodes have the same type, extended attributes,
// and bytes or link target. It does not look inside directories. It reads the
// files unless their fingerprints agree.
func SameContent(a Snapshot, nodeA Node, b Snapshot, nodeB Node) (bool, error) {
	attrA, errA := a.Stat(nodeA)
	attrB, errB := b.Stat(nodeB)
	if err := errors.Join(errA, errB); err != nil {
		return false, err
	}
	return sameContent(a, nodeA, attrA, b, nodeB, attrB, nil)
}

func sameContent(a Snapshot, nodeA Node, attrA Attr, b Snapshot, nodeB Node, attrB Attr, match Matcher) (bool, error) {
	kind := attrA.Mode.Type()
	if kind != attrB.Mode.Type() || kind == TypeRegular && attrA.Size != attrB.Size {
		return false, nil
	}
	xattrsA, errA := a.Xattrs(nodeA)
	xattrsB, errB := b.Xattrs(nodeB)
	if err := errors.Join(errA, errB); err != nil || !sameXattrs(xattrsA, xattrsB) {
		return false, err
	}
	switch {
	case kind == TypeSymlink:
		targetA, errA := a.Readlink(nodeA)
		targetB, errB := b.Readlink(nodeB)
		return targetA == targetB, errors.Join(errA, errB)
	case kind != TypeRegular || attrA.Size == 0, SameFingerprint(a, nodeA, b, nodeB), match != nil && match(nodeA, nodeB):
		return true, nil
	}
	return sameBytes(a, nodeA, b, nodeB, attrA.Size)
}

// sameXattrs ignores their order, which is whatever an image's maker met.
func sameXattrs(a, b []Xattr) bool {
	if len(a) != len(b) || len(a) == 0 {
		return len(a) == len(b)
	}
	byName := func(a, b Xattr) int { return strings.Compare(a.Name, b.Name) }
	return slices.EqualFunc(slices.SortedFunc(slices.Values(a), byName), slices.SortedFunc(slices.Values(b), byName),
		func(a, b Xattr) bool { return a.Name == b.Name && bytes.Equal(a.Value, b.Value) })
}

const compareChunk = 128 << 10

var compareBuffers = sync.Pool{New: func() any { return new([2][compareChunk]byte) }}

func sameBytes(a Snapshot, fileA Node, b Snapshot, fileB Node, size int64) (bool, error) {
	buffers := compareBuffers.Get().(*[2][compareChunk]byte)
	defer compareBuffers.Put(buffers)
	for off := int64(0); off < size; off += compareChunk {
		n := min(size-off, compareChunk)
		bytesA, bytesB := buffers[0][:n], buffers[1][:n]
		if err := errors.Join(ReadFull(a, fileA, bytesA, off), ReadFull(b, fileB, bytesB, off)); err != nil {
			return false, err
		}
		if !bytes.Equal(bytesA, bytesB) {
			return false, nil
		}
	}
	return true, nil
}
