package patch

import (
	"cmp"
	"context"
	"maps"
	"runtime"
	"slices"
	"sort"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/base/pipeline"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	// A file is matched by a base that has one of its anchors in matchedShare.
	matchedShare = 4
	maxBases     = 3
	// For each byte of files that are not, orphanFactor bytes of other old files are surveyed.
	orphanFactor, maxCandidates = 8, 64
	// For an orphan of largeOrphan bytes, files that stay are candidates too.
	largeOrphan = 128 << 10
	// maxSurveyors bounds the memory of surveys.
	maxSurveyors = 4
)

// change is a new file, and the old ones that it is made from.
type change struct {
	*file
	// bases has the most alike first.
	bases   []*file
	matched bool
}

// chooseBases checks that the files which were paired by name are alike, and looks for
// others, by content, where they are not.
func (m *maker) chooseBases() error {
	var files []*file
	for _, c := range m.changes {
		files = append(append(files, c.file), c.bases...)
	}
	if err := m.surveyAll(files); err != nil {
		return err
	}
	var orphans []*change
	for _, c := range m.changes {
		if own := c.anchors(); len(c.bases) > 0 {
			c.matched = matchedShare*(len(own)-len(without(own, c.bases[0].anchors()))) >= len(own)
		}
		if !c.matched && c.entry.Size >= minSought {
			orphans = append(orphans, c)
		}
	}
	if len(orphans) == 0 {
		return nil
	}
	candidates, err := m.candidates(orphans)
	if err == nil {
		err = m.surveyAll(candidates)
	}
	if err != nil {
		return err
	}
	var old []*file
	for _, address := range slices.Sorted(maps.Keys(m.files)) {
		if f := m.files[address]; m.isOld(f.entry.Ref) {
			old = append(old, f)
		}
	}
	index := newAnchorIndex(len(old), func(i int) []uint32 { return old[i].anchors() })
	for _, c := range orphans {
		c.adopt(old, index)
	}
	return nil
}

func (m *maker) surveyAll(files []*file) error {
	files = slices.DeleteFunc(files, func(f *file) (done bool) {
		done, f.surveyed = f.surveyed, true
		return done
	})
	return pipeline.Each(m.ctx, min(runtime.GOMAXPROCS(0), maxSurveyors), files, func(ctx context.Context, _ int, f *file) error {
		src := object.SourceFunc(func(ref object.Ref, use func([]byte)) error { return cmp.Or(ctx.Err(), m.src.View(ref, use)) })
		if !m.isOld(f.entry.Ref) {
			return f.survey(src, m.isOld)
		}
		err := f.survey(src, func(leaf object.Ref) bool { return m.shared[leaf.Address] })
		if isLost(err) {
			f.atoms, err = nil, nil
		}
		return err
	})
}

// without returns the anchors that others lacks. Both are in order.
func without(anchors, others []uint32) (rest []uint32) {
	for _, anchor := range anchors {
		if _, found := slices.BinarySearch(others, anchor); !found {
			rest = append(rest, anchor)
		}
	}
	return rest
}

// candidates returns the old files that are worth reading for the orphans' sake: those of the
// same name, and then those of the nearest size.
func (m *maker) candidates(orphans []*change) (files []*file, err error) {
	var large []tree.Entry
	var budget int64
	for _, c := range orphans {
		for _, a := range c.atoms {
			budget += orphanFactor * int64(a.size)
		}
	}
	if slices.ContainsFunc(orphans, func(c *change) bool { return c.entry.Size >= largeOrphan }) {
		err = m.eachEntry(m.oldRoot, object.Ref.IsZero, func(_ object.Ref, e *tree.Entry) {
			if e.Mode.Type() == snapshot.TypeRegular && e.Size >= largeOrphan/2 {
				large = append(large, *e)
			}
		})
	}
	take := func(e tree.Entry) {
		if m.files[e.Ref.Address] == nil && e.Size-e.Sparse <= budget && err == nil {
			var f *file
			f, err = m.fileOf(e)
			files, budget = append(files, f), budget-(e.Size-e.Sparse)
		}
	}
	named := map[string][]tree.Entry{}
	for _, pool := range [...][]tree.Entry{m.removed, large} {
		slices.SortStableFunc(pool, func(a, b tree.Entry) int { return cmp.Compare(a.Size, b.Size) })
		for _, e := range pool {
			named[e.Name] = append(named[e.Name], e)
		}
	}
	for rank := range maxCandidates {
		for _, c := range orphans {
			for _, pool := range [...][]tree.Entry{named[c.entry.Name], m.removed, large} {
				if rank >= 2*len(pool) {
					continue
				}
				// The ranks go to each side of the orphan's size in turn.
				const maxRatio = 8
				size := c.entry.Size
				i := sort.Search(len(pool), func(i int) bool { return pool[i].Size > size }) + (rank>>1 ^ (rank&1 - 1))
				if i >= 0 && i < len(pool) && max(pool[i].Size, size) <= maxRatio*min(pool[i].Size, size) {
					take(pool[i])
				}
			}
		}
	}
	return files, err
}

// adopt takes for bases the old files that add most to the anchors which the earlier ones have.
func (c *change) adopt(old []*file, index anchorIndex) {
	const leastVotes, leastShare = 3, 16
	named, own := c.bases, c.anchors()
	c.bases = nil
	for rest := own; len(c.bases) < maxBases; {
		votes, best := map[int]int{}, -1
		for _, anchor := range rest {
			for _, holder := range index.holders(anchor) {
				if votes[holder]++; votes[holder] > votes[best] {
					best = holder
				}
			}
		}
		if votes[best] < leastVotes || len(c.bases) > 0 && votes[best] < len(own)/leastShare {
			break
		}
		c.bases, rest = append(c.bases, old[best]), without(rest, old[best].anchors())
		c.matched = matchedShare*(len(own)-len(rest)) >= len(own)
	}
	// Anchors miss a likeness in which every few bytes differ, so a name still counts.
	if len(named) > 0 && !slices.Contains(c.bases, named[0]) && (!c.matched || c.entry.Size <= smallFile) {
		c.bases = append(c.bases, named[0])
	}
}
