package patch

import (
	"cmp"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/address"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/window"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

// The usual bounds of a window's target and source, and those that avoid cutting through a
// compressed part. They count the content of such parts.
const (
	targetSize, sourceSize               = 10 << 20, 18 << 20
	archiveTargetSize, archiveSourceSize = 56 << 20, 72 << 20
)

// job is a window that is yet to be encoded.
type job struct {
	*change
	source, target text
}

// text is some leaves of some files, one after another.
type text struct {
	leaves   []object.Ref
	programs []*address.Program
	// size is an estimate, with compressed parts expanded.
	size       int
	compressed bool
}

// add appends the leaves of some atoms of one file, which are in order.
func (t *text) add(f *file, atoms []*atom) {
	var moves []address.Move
	next, at := 0, sizeOf(t.leaves)
	for _, a := range atoms {
		t.size, t.compressed = t.size+a.size, t.compressed || a.compressed
		for next = max(next, a.first); next <= a.last; next++ {
			leaf := f.leaves[next]
			// Room is left for what the search lends.
			if at+int(leaf.Size) > window.MaxSize-maxLentBytes || len(t.leaves) == maxWindowLeaves-maxLent {
				break
			}
			moves = address.AppendMove(moves, address.Move{From: int(leaf.Offset), To: at, Size: int(leaf.Size)})
			t.leaves, at = append(t.leaves, leaf.Ref), at+int(leaf.Size)
		}
	}
	if t.size = max(t.size, at); f.program != nil {
		if p := f.program.Moved(moves); p != nil {
			t.programs = append(t.programs, p)
		}
	}
}

func sizeOf(leaves []object.Ref) (size int) {
	for _, ref := range leaves {
		size += int(ref.Size)
	}
	return size
}

// planJobs cuts the new leaves into windows, and chooses the source of each.
func (m *maker) planJobs() (jobs []*job) {
	claimed := map[object.Address]bool{}
	for _, c := range m.changes {
		var wanted []*atom
		last := -1
		for i := range c.atoms {
			a, fresh := &c.atoms[i], false
			for at := a.first; at <= a.last; at++ {
				// The leaf that the atom before has claimed has a part of this one too.
				if ref := c.leaves[at].Ref; at == last || !m.isOld(ref) && !claimed[ref.Address] {
					fresh, last, claimed[ref.Address] = true, at, true
				}
			}
			if fresh {
				wanted = append(wanted, a)
			}
		}
		for p := newPool(c); len(wanted) > 0; {
			count, j := windowLength(wanted), &job{change: c}
			j.target.add(c.file, wanted[:count])
			j.source = p.choose(wanted[:count], j.target)
			jobs, wanted = append(jobs, j), wanted[count:]
		}
	}
	return jobs
}

// windowLength returns how many of the atoms the next window takes.
func windowLength(atoms []*atom) int {
	size := atoms[0].size
	for i := 1; i < len(atoms); i++ {
		limit := targetSize
		if atoms[i].first == atoms[i-1].last {
			limit = archiveTargetSize
		}
		// A short rest is not worth a window of its own.
		if size += atoms[i].size; size > limit && (len(atoms)-i > 32 || size > limit+limit/4) && atoms[i].last > atoms[i-1].last {
			return i
		}
	}
	return len(atoms)
}

// pool is the atoms of a change's bases that may be sources.
type pool struct {
	*change
	atoms []*atom
	// files has the file of each.
	files      []*file
	size       int
	compressed bool
	index      anchorIndex
}

// newPool leaves out the atoms of a large file that the new one shares, unless they are beside
// others: an insertion may have taken bytes from the chunk on either side.
func newPool(c *change) *pool {
	p, kept := &pool{change: c}, map[object.Address]bool{}
	for _, leaf := range c.leaves {
		kept[leaf.Ref.Address] = true
	}
	for _, base := range c.bases {
		for i := range base.atoms {
			a := &base.atoms[i]
			near := base.refs(max(a.first-1, 0), min(a.last+1, len(base.leaves)-1))
			if base.entry.Size <= smallFile && !a.compressed || slices.ContainsFunc(near, func(ref object.Ref) bool { return !kept[ref.Address] }) {
				p.atoms, p.files = append(p.atoms, a), append(p.files, base)
				p.size, p.compressed = p.size+a.size, p.compressed || a.compressed
			}
		}
	}
	return p
}

// choose returns the source for some atoms of the new file.
func (p *pool) choose(atoms []*atom, target text) (source text) {
	budget := min(sourceSize, 2*target.size+min(4*smallFile, tree.MaxChunk+largerBase*target.size))
	if p.compressed && target.compressed {
		budget = min(archiveSourceSize, 2*target.size+targetSize)
	}
	chosen := slices.Repeat([]bool{p.size <= budget}, len(p.atoms))
	if p.size > budget {
		scores, order := p.scores(atoms), make([]int, len(p.atoms))
		for i := range order {
			order[i] = i
		}
		const leastScore = 0.01
		order = slices.DeleteFunc(order, func(i int) bool { return scores[i] < leastScore })
		slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(scores[b], scores[a]) })
		for _, i := range order {
			if chosen[i] = p.atoms[i].size <= budget; chosen[i] {
				budget -= p.atoms[i].size
			}
		}
	}
	// The most alike comes first, where the first copy is cheapest.
	for _, base := range p.bases {
		var own []*atom
		for i, a := range p.atoms {
			if chosen[i] && p.files[i] == base {
				own = append(own, a)
			}
		}
		source.add(base, own)
	}
	return source
}

// scores returns, for each atom of the pool, roughly the share of it that the given ones have.
// Tables of addresses keep no anchor, so atoms also gain from their neighbours and their place.
func (p *pool) scores(atoms []*atom) []float64 {
	const fading, samePlace = 0.8, 0.1
	if p.index == nil {
		p.index = newAnchorIndex(len(p.atoms), func(i int) []uint32 { return p.atoms[i].anchors })
	}
	scores := make([]float64, len(p.atoms))
	for _, a := range atoms {
		for _, anchor := range a.anchors {
			holders := p.index.holders(anchor)
			for _, i := range holders {
				scores[i] += 1 / float64(len(holders)*max(len(p.atoms[i].anchors), 16))
			}
		}
	}
	place := func(f *file, leaf int) float64 { return float64(f.leaves[leaf].Offset) / float64(f.entry.Size) }
	start, end := place(p.file, atoms[0].first), place(p.file, atoms[len(atoms)-1].last)
	for i, a := range p.atoms {
		if scores[i] = min(scores[i], 1); place(p.files[i], a.last) >= start && place(p.files[i], a.first) <= end {
			scores[i] += samePlace
		}
	}
	for i := 1; i < len(scores); i++ {
		scores[i] = max(scores[i], fading*scores[i-1])
	}
	for i := len(scores) - 2; i >= 0; i-- {
		scores[i] = max(scores[i], fading*scores[i+1])
	}
	return scores
}
