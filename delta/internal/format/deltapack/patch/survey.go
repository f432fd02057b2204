package patch

import (
	"bytes"
	"cmp"
	"io"
	"math/rand/v2"
	"slices"
	"sort"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/address"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/expand"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/window"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/base/offheap"
)

const (
	// smallFile is the size up to which a file is always read whole.
	smallFile = 1 << 20
	// A survey reads surveyBatch bytes at a time, or up to maxStored for a longer compressed part.
	surveyBatch, maxStored = 4 << 20, 32 << 20
	// An anchor is taken from about every anchorSpacing bytes, or more often to get leastAnchors.
	anchorSpacing, leastAnchors = 2048, 64
	// A rolling hash picks one position in 1<<candidateBits as a candidate for an anchor.
	candidateBits = 5
)

// file is a regular file of either version.
type file struct {
	entry  tree.Entry
	leaves []tree.Extent

	// What follows is known once it is surveyed.
	surveyed bool
	// atoms cover the leaves that only this version has, and those around them.
	atoms   []atom
	program *address.Program
	isText  bool
}

// atom is what is compared as a whole: a leaf, or the leaves that hold a compressed part.
// It may share its first and its last leaf with its neighbours.
type atom struct {
	first, last int
	// size counts compressed parts by their content too.
	size       int
	compressed bool
	// anchors are hashes of a few short strings of the content. Which ones depends on those
	// strings alone, so like content has like anchors wherever it lies.
	anchors []uint32
}

func (f *file) anchors() (all []uint32) {
	for _, a := range f.atoms {
		all = append(all, a.anchors...)
	}
	slices.Sort(all)
	return slices.Compact(all)
}

func (f *file) refs(first, last int) (refs []object.Ref) {
	for _, leaf := range f.leaves[first : last+1] {
		refs = append(refs, leaf.Ref)
	}
	return refs
}

// survey reads those leaves of a file that the other version does not share, and some around them.
func (f *file) survey(src object.Source, shared func(object.Ref) bool) error {
	content, head := tree.OpenChunks(src, f.leaves, f.entry.Size), make([]byte, min(f.entry.Size, 4096))
	if _, err := io.ReadFull(content, head); err != nil {
		return err
	}
	if f.isText = window.IsText(head); bytes.HasPrefix(head, []byte(address.Magic)) {
		f.program = address.ReadELF(content)
	}
	const around, muchChanged = 2, 16
	wanted, own := make([]bool, len(f.leaves)), int64(0)
	for i, leaf := range f.leaves {
		if !shared(leaf.Ref) {
			own += leaf.Size
			for j := max(i-around, 0); j <= min(i+around, len(wanted)-1); j++ {
				wanted[j] = true
			}
		}
	}
	// A compressed part is found by its start, which may lie far before a change.
	whole := f.entry.Size <= smallFile || own*muchChanged >= f.entry.Size || f.entry.Size <= maxStored && expand.IsArchive(head)
	if whole {
		own = f.entry.Size
	}
	s := surveyor{file: f, src: src, share: anchorShare(own)}
	defer s.memory.Free()
	defer s.batchMemory.Free()
	s.room = sync.OnceValue(func() []byte { return s.memory.Bytes(expand.MaxPlain) })
	for first := 0; first < len(wanted); first++ {
		last := first
		if !whole && !wanted[first] {
			continue
		}
		for last+1 < len(wanted) && (whole || wanted[last+1]) {
			last++
		}
		if err := s.run(first, last); err != nil {
			return err
		}
		first = last
	}
	return nil
}

type surveyor struct {
	*file
	src                 object.Source
	share               uint32
	memory, batchMemory offheap.Arena
	room                func() []byte
	batch               []byte
}

// run adds the atoms of some consecutive leaves.
func (s *surveyor) run(first, last int) error {
	// skip counts the bytes of the first leaf that are done.
	for skip, size := 0, surveyBatch; first <= last; {
		ends := []int{0}
		for first+len(ends)-1 <= last && ends[len(ends)-1] < size {
			ends = append(ends, ends[len(ends)-1]+int(s.leaves[first+len(ends)-1].Size))
		}
		total := ends[len(ends)-1]
		if total > cap(s.batch) {
			s.batchMemory.Free()
			s.batch = s.batchMemory.Bytes(total + total/8)
		}
		data, err := appendLeaves(s.batch[:0], s.src, s.refs(first, first+len(ends)-2))
		if err != nil {
			return err
		}
		leafAt := func(offset int) int { return first + sort.SearchInts(ends, offset+1) - 1 }
		done := skip
		addPlain := func(end int) {
			for done < end {
				leaf := leafAt(done)
				piece := data[done:min(end, ends[leaf-first+1])]
				s.add(leaf, leaf, piece, 0)
				done += len(piece)
			}
		}
		more := first+len(ends)-1 <= last && size < maxStored
		resume := skip + expand.Find(data[skip:], more, s.room, func(p expand.Part, content []byte) {
			const usualHeader = 256
			start := max(skip+p.Offset-usualHeader, done)
			addPlain(skip + p.Offset)
			done = skip + p.End()
			s.add(leafAt(start), leafAt(done-1), content, p.Stored)
		})
		if resume == skip {
			size *= 2
			continue
		}
		addPlain(resume)
		leaf := leafAt(resume)
		first, skip, size = leaf, resume-ends[leaf-first], surveyBatch
	}
	return nil
}

// add gives some content to the atom of those leaves. If it is compressed, stored is not 0.
func (s *surveyor) add(first, last int, content []byte, stored int) {
	if n := len(s.atoms) - 1; n < 0 || s.atoms[n].first != first || s.atoms[n].last != last {
		s.atoms = append(s.atoms, atom{first: first, last: last})
	}
	a := &s.atoms[len(s.atoms)-1]
	a.size, a.compressed, a.anchors = a.size+len(content)+stored, a.compressed || stored > 0, appendAnchors(a.anchors, content, s.share)
}

// anchorShare returns the highest hash that is an anchor, when so many bytes are surveyed.
func anchorShare(size int64) uint32 {
	spacing := min(max(size/leastAnchors, 1<<candidateBits), anchorSpacing)
	return uint32((1<<32 - 1) << candidateBits / spacing)
}

var gears = sync.OnceValue(func() (table *[256]uint64) {
	table = new([256]uint64)
	random := rand.NewPCG(1, 1)
	for i := range table {
		table[i] = random.Uint64()
	}
	return table
})

func appendAnchors(anchors []uint32, content []byte, share uint32) []uint32 {
	var hash uint64
	table := gears()
	for _, b := range content {
		if hash = hash<<3 + table[b]; hash>>(64-candidateBits) == 0 {
			if anchor := uint32(hash * hashFactor >> 32); anchor <= share && !slices.Contains(anchors[max(len(anchors)-4, 0):], anchor) {
				anchors = append(anchors, anchor)
			}
		}
	}
	return anchors
}

// anchorIndex has anchors in the upper half, and in the lower the number of what holds each.
type anchorIndex []uint64

func newAnchorIndex(count int, anchors func(holder int) []uint32) (x anchorIndex) {
	for holder := range count {
		for _, anchor := range anchors(holder) {
			x = append(x, uint64(anchor)<<32|uint64(holder))
		}
	}
	slices.Sort(x)
	return slices.Compact(x)
}

// holders returns none for an anchor that is too common to tell anything.
func (x anchorIndex) holders(anchor uint32) (holders []int) {
	const common = 16
	first, _ := slices.BinarySearchFunc(x, anchor, func(entry uint64, anchor uint32) int { return cmp.Compare(uint32(entry>>32), anchor) })
	for _, entry := range x[first:] {
		if uint32(entry>>32) != anchor {
			break
		}
		if holders = append(holders, int(uint32(entry))); len(holders) > common {
			return nil
		}
	}
	return holders
}

func appendLeaves(b []byte, src object.Source, leaves []object.Ref) (_ []byte, err error) {
	for i := 0; err == nil && i < len(leaves); i++ {
		b, err = appendSource(b, src, leaves[i])
	}
	return b, err
}
