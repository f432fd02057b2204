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
		file.same = w.unchanged(file.old, file.next().Node)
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

// unchanged reports whether node is the same as in. What cannot be shown to be the
// same counts as changed, which costs a new inode and nothing else.
func (w *surveyor) unchanged(in *inode, node snapshot.Node) bool {
	if w.match != nil && w.match(node, in.node) {
		return w.sameXattrs(in.node, node)
	}
	attr, err := w.next.stat(node)
	attr.Sparse = in.attr.Sparse // Which zeros are holes depends on how an image was packed.
	if err != nil || attr != in.attr {
		return false
	}
	digest := in.digest.Load()
	switch {
	case attr.Mode.Type() != snapshot.TypeRegular || attr.Size == 0:
	case w.match == nil && snapshot.SameFingerprint(w.old.Snapshot, in.node, w.next.Snapshot, node):
		return w.sameXattrs(in.node, node)
	case digest != 0:
		n, _ := w.next.ReadAt(node, w.buf[:attr.Size], 0)
		return int64(n) == attr.Size && digestOf(w.buf[:n]) == digest && w.sameXattrs(in.node, node)
	case w.old.mayWait() && !w.old.partial.Present(in.node):
		return false
	}
	// Hide Fingerprinter, so that SameContent does not compute fingerprints again.
	same, err := snapshot.SameContent(w.old.Snapshot, in.node, struct{ snapshot.Snapshot }{w.next.Snapshot}, node)
	return same && err == nil
}

func (s *survey) sameXattrs(old, next snapshot.Node) bool {
	before, errBefore := s.old.Xattrs(old)
	after, errAfter := s.next.Xattrs(next)
	return errBefore == nil && errAfter == nil && slices.EqualFunc(before, after, func(a, b snapshot.Xattr) bool {
		return a.Name == b.Name && bytes.Equal(a.Value, b.Value)
	})
}
