package patch

import (
	"cmp"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/bits"
	"slices"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/patch/window"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// What is new to one file is often in others: a licence, the usual lines of a build script,
// the checksums of shared dependencies. A search looks for such text in the old version.
const (
	// maxSought bounds the text, and minSought is the least that is worth a search.
	minSought, maxSought = 1 << 10, 2 << 20
	// A search reads searchFactor bytes for each that it seeks, so its cost follows the
	// change. The sources that it adds, which clients must read, have the same bound.
	searchFactor, maxSearched = 4096, 128 << 20
	// It looks up probeSize bytes at every probeStep-th position of an old leaf.
	probeSize, probeStep = 24, 8
	maxSpans             = 1 << 20
	// minGain is what a further source must save to pay for being named.
	minGain = 32
	// copyCost is what naming a copy costs, in bytes of text.
	copyCost   = 16
	hashFactor = 0x9e3779b97f4a7c15
	// maxLent and maxLentBytes bound the sources that one file gains.
	maxLent, maxLentBytes = 128, 8 << 20
)

// search has the files that may gain by it.
type search struct {
	files []soughtFile
	// text has what their own sources lack, one file after another.
	text []byte
}

type soughtFile struct {
	job *job
	// own is the place of its bytes in the text.
	own    span
	offers []offer
}

// span is a part of the sought text.
type span struct{ start, end int32 }

// offer is an old leaf, and what it holds of one file's text.
type offer struct {
	leaf  object.Ref
	spans []span
}

// lend searches the version with the given top, and adds sources to the jobs of small files.
func (m *maker) lend(top object.Ref, jobs []*job) error {
	s, compared := new(search), 0
	for _, j := range jobs {
		// What a program or an archive gains is hardly ever in other files.
		size := sizeOf(j.target.leaves)
		if j.entry.Size > smallFile || len(s.text)+size > maxSought || j.matched && !j.isText || j.target.compressed {
			continue
		}
		if compared += size + sizeOf(j.source.leaves); compared > maxSearched/4 {
			break
		}
		if err := s.add(m.src, j); err != nil && !isLost(err) {
			return err
		}
	}
	if len(s.text) < minSought {
		return nil
	}
	budget := min(len(s.text)*searchFactor, maxSearched)
	err := m.gatherOffers(s, top, budget)
	for i := range s.files {
		f := &s.files[i]
		lent := f.choose(min(budget, maxLentBytes))
		f.job.source.leaves, budget = append(f.job.source.leaves, lent...), budget-sizeOf(lent)
	}
	return err
}

func (s *search) add(src object.Source, j *job) error {
	source, errSource := appendLeaves(nil, src, j.source.leaves)
	target, errTarget := appendLeaves(nil, src, j.target.leaves)
	if err := errors.Join(errSource, errTarget); err != nil {
		return err
	}
	start, done := len(s.text), 0
	for _, c := range match.Find(source, target, window.TextCosts) {
		s.text, done = append(s.text, target[done:c.At]...), c.End()
	}
	s.text = append(s.text, target[done:]...)
	s.files = append(s.files, soughtFile{job: j, own: span{int32(start), int32(len(s.text))}})
	return nil
}

// isLost reports whether the mirror has lost a leaf. An old one is then only one that cannot help.
func isLost(err error) bool {
	return errors.Is(err, object.ErrInvalid) || errors.Is(err, fs.ErrNotExist)
}

// gatherOffers reads a version's leaves up to a budget. The newest come first: they are
// the likeliest to resemble new ones, and lie together in the packs.
func (m *maker) gatherOffers(s *search, top object.Ref, budget int) error {
	leaves, err := object.Gather(m.ctx, m.src, top)
	if err != nil {
		return err
	}
	leaves = slices.DeleteFunc(leaves, object.Ref.IsNode)
	slices.SortFunc(leaves, func(a, b object.Ref) int { return cmp.Compare(b.Address, a.Address) })
	probes, spans := newProbeTable(s.text), 0
	for _, leaf := range slices.Compact(leaves) {
		if budget -= int(leaf.Size); budget < 0 || spans > maxSpans {
			break
		}
		err := m.src.View(leaf, func(data []byte) { spans += s.examine(probes, leaf, data) })
		if err != nil && !isLost(err) {
			return err
		}
		if err := m.ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}

// probeTable has, by the hash of probeSize bytes, their first position in a text, from 1.
// Later ones need no source, since compression finds the first.
type probeTable []int32

func newProbeTable(text []byte) probeTable {
	t := make(probeTable, 2<<bits.Len(uint(len(text)-1)))
	for at := len(text) - probeSize; at >= 0; at-- {
		*t.slot(text[at:]) = int32(at + 1)
	}
	return t
}

func (t probeTable) slot(b []byte) *int32 {
	var hash uint64
	for i := 0; i < probeSize; i += 8 {
		hash = (bits.RotateLeft64(hash, 29) ^ binary.LittleEndian.Uint64(b[i:])) * hashFactor
	}
	return &t[hash>>32&uint64(len(t)-1)]
}

// examine notes what a leaf offers to each file, and returns the number of spans.
func (s *search) examine(probes probeTable, leaf object.Ref, data []byte) (count int) {
	for at, done := 0, 0; at+probeSize <= len(data); at += probeStep {
		from := int(*probes.slot(data[at:])) - 1
		if from < 0 || [probeSize]byte(s.text[from:]) != [probeSize]byte(data[at:]) {
			continue
		}
		f := &s.files[sort.Search(len(s.files), func(i int) bool { return int(s.files[i].own.end) > from })]
		own := s.text[f.own.start:f.own.end]
		from -= int(f.own.start)
		for at > done && from > 0 && own[from-1] == data[at-1] {
			at, from = at-1, from-1
		}
		length := match.CommonPrefix(own[from:], data[at:])
		if len(f.offers) == 0 || f.offers[len(f.offers)-1].leaf != leaf {
			f.offers = append(f.offers, offer{leaf: leaf})
		}
		o := &f.offers[len(f.offers)-1]
		o.spans, count = append(o.spans, span{int32(from), int32(from + length)}), count+1
		done = at + length
		at = done - probeStep
	}
	return count
}

// choose returns the offers that pay, within a budget of bytes. It takes the larger gains
// first, and counts no text twice.
func (f *soughtFile) choose(budget int) (lent []object.Ref) {
	covered := make([]bool, f.own.end-f.own.start)
	for needed := len(covered) / 2; len(f.offers) > 0; needed /= 2 {
		needed = max(needed, minGain)
		f.offers = slices.DeleteFunc(f.offers, func(o offer) bool {
			gain := o.gain(covered)
			if gain < minGain || len(lent) == maxLent || int(o.leaf.Size) > budget {
				return true
			}
			if gain >= needed {
				o.cover(covered)
				lent, budget = append(lent, o.leaf), budget-int(o.leaf.Size)
			}
			return gain >= needed
		})
	}
	slices.SortFunc(lent, func(a, b object.Ref) int { return cmp.Compare(a.Address, b.Address) })
	return lent
}

// gain counts the bytes that only this offer would save, less the cost of their copies.
func (o offer) gain(covered []bool) (gain int) {
	for _, s := range o.spans {
		fresh := 0
		for _, done := range covered[s.start:s.end] {
			if !done {
				fresh++
			}
		}
		gain += max(fresh-copyCost, 0)
	}
	return gain
}

func (o offer) cover(covered []bool) {
	for _, s := range o.spans {
		for i := s.start; i < s.end; i++ {
			covered[i] = true
		}
	}
}
