package engine

import (
	"bytes"
	"hash/maphash"
	"runtime"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/snapshot"
)

// maxDigested is the largest file that is remembered by a digest, which spares a
// switch from decompressing the old version as well as the new.
const maxDigested = 128 << 10

// The seed is secret, so nobody can prepare two files with one digest.
var digestSeed = maphash.MakeSeed()

func digestOf(content []byte) uint64 { return maphash.Bytes(digestSeed, content) | 1 }

// runLength is how many files a worker takes at once. Neighbours share compressed blocks.
const runLength = 2048

// comparison judges candidates on all processors, while more are being found.
type comparison struct {
	filling []candidate
	runs    [][]candidate
	queue   chan []candidate
	workers sync.WaitGroup
}

func (s *survey) startComparing() *comparison {
	c := &comparison{queue: make(chan []candidate, min(runtime.GOMAXPROCS(0), runtime.NumCPU()))}
	for range cap(c.queue) {
		c.workers.Go(func() {
			var buf []byte
			for run := range c.queue {
				buf = slices.Grow(buf, maxDigested)
				for i := range run {
					run[i].same = run[i].plan.identical || s.unchanged(run[i].old, run[i].next.Node, buf)
					if i%64 == 0 {
						runtime.Gosched() // Readers' requests need a processor too.
					}
				}
			}
		})
	}
	return c
}

func (c *comparison) add(file candidate) {
	if c.filling = append(c.filling, file); len(c.filling) == runLength {
		c.flush()
		c.filling = make([]candidate, 0, runLength)
	}
}

func (c *comparison) flush() {
	c.runs = append(c.runs, c.filling)
	c.queue <- c.filling
}

// wait returns all candidates, with their verdicts.
func (c *comparison) wait() [][]candidate {
	c.flush()
	close(c.queue)
	c.workers.Wait()
	return c.runs
}

// unchanged reports whether node is the same as in. What cannot be shown to be the
// same counts as changed, which costs a new inode and nothing else.
func (s *survey) unchanged(in *inode, node snapshot.Node, buf []byte) bool {
	attr, err := s.next.Stat(node)
	if attr.Sparse = in.attr.Sparse; err != nil || attr != in.attr {
		return false
	}
	digest := in.digest.Load()
	switch {
	case attr.Mode.Type() != snapshot.TypeRegular || attr.Size == 0:
	case snapshot.SameFingerprint(s.old.Snapshot, in.node, s.next.Snapshot, node):
		return s.sameXattrs(in.node, node)
	case digest != 0:
		n, _ := s.next.ReadAt(node, buf[:attr.Size], 0)
		return int64(n) == attr.Size && digestOf(buf[:n]) == digest && s.sameXattrs(in.node, node)
	case s.old.mayWait() && !s.old.partial.Present(in.node):
		return false
	}
	same, err := snapshot.SameContent(s.old.Snapshot, in.node, s.next.Snapshot, node)
	return same && err == nil
}

func (s *survey) sameXattrs(old, next snapshot.Node) bool {
	before, errBefore := s.old.Xattrs(old)
	after, errAfter := s.next.Xattrs(next)
	return errBefore == nil && errAfter == nil && slices.EqualFunc(before, after, func(a, b snapshot.Xattr) bool {
		return a.Name == b.Name && bytes.Equal(a.Value, b.Value)
	})
}
