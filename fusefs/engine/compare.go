package engine

import (
	"bytes"
	"hash/maphash"
	"slices"

	"github.com/deltafs/deltafs/snapshot"
)

// maxDigested is the largest file that is remembered by a digest, which spares a
// switch from decompressing the old version as well as the new.
const maxDigested = 128 << 10

// The seed is secret, so nobody can prepare two files with one digest.
var digestSeed = maphash.MakeSeed()

func digestOf(content []byte) uint64 { return maphash.Bytes(digestSeed, content) | 1 }

// judge compares a run of files.
func (w *surveyor) judge(run []candidate) {
	if w.buf == nil && len(run) > 0 {
		w.buf = make([]byte, maxDigested)
	}
	for _, file := range run {
		file.same = w.unchanged(original{file.old.node, file.old.attr, file.old.digest.Load()}, file.next().Node, w.buf)
		w.conclude(file)
		w.pace()
	}
}

// conclude acts on a verdict at once if that concerns no other name.
func (w *surveyor) conclude(file candidate) {
	if file.same && !file.old.isLinked() {
		w.keep(file)
	} else {
		w.undecided = append(w.undecided, file)
	}
}

// comparer tells whether a file of one version is the same in another.
type comparer struct {
	old, next *version
	// match is nil if the versions have only fingerprints.
	match snapshot.Matcher
	// cheap forbids fetching, and reading large files.
	cheap bool
}

// maxCheaplyCompared is the largest file that is read while a request waits for the verdict.
const maxCheaplyCompared = 1 << 20

func newComparer(old, next *version) comparer {
	c := comparer{old: old, next: next}
	if image, ok := next.Snapshot.(snapshot.Comparer); ok {
		c.match = image.Matcher(old.Snapshot, true)
	}
	return c
}

// original is what is known of a file in a comparer's old version. Its digest may be zero.
type original struct {
	node   snapshot.Node
	attr   snapshot.Attr
	digest uint64
}

// unchanged reports whether node is the same as old. What cannot be shown to be the same
// counts as changed, which costs a new inode and nothing else. A digest needs buf.
func (c comparer) unchanged(old original, node snapshot.Node, buf []byte) bool {
	if c.match != nil && c.match(node, old.node) {
		return c.sameXattrs(old.node, node)
	}
	attr, err := c.next.stat(node)
	attr.Sparse = old.attr.Sparse // Which zeros are holes depends on how an image was packed.
	if err != nil || attr != old.attr {
		return false
	}
	switch {
	case attr.Mode.Type() != snapshot.TypeRegular || attr.Size == 0:
	case snapshot.SameFingerprint(c.old.Snapshot, old.node, c.next.Snapshot, node):
		return c.sameXattrs(old.node, node)
	case old.digest != 0:
		n, _ := c.next.ReadAt(node, buf[:attr.Size], 0)
		return int64(n) == attr.Size && digestOf(buf[:n]) == old.digest && c.sameXattrs(old.node, node)
	case !c.old.present(old.node), c.cheap && (attr.Size > maxCheaplyCompared || !c.next.present(node)):
		return false
	}
	// Hide Fingerprinter, so that SameContent does not compute fingerprints again.
	same, err := snapshot.SameContent(c.old.Snapshot, old.node, struct{ snapshot.Snapshot }{c.next.Snapshot}, node)
	return same && err == nil
}

func (c comparer) sameXattrs(old, next snapshot.Node) bool {
	before, errBefore := c.old.Xattrs(old)
	after, errAfter := c.next.Xattrs(next)
	return errBefore == nil && errAfter == nil && slices.EqualFunc(before, after, func(a, b snapshot.Xattr) bool {
		return a.Name == b.Name && bytes.Equal(a.Value, b.Value)
	})
}
