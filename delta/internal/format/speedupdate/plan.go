package speedupdate

import (
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// plan is the recipes that a chain needs to make some content, by package.
type plan struct {
	packages []*metadata
	store    *treeimage.Store
	recipes  [][]*recipe
	tried    map[*recipe]bool // whether it is in the plan
	// room is how many more bytes of older versions may be made on the way.
	room int64
}

// newPlan leaves out what the store has, and what the chain cannot make from it
// within room.
func newPlan(packages []*metadata, store *treeimage.Store, wanted []file, room int64) *plan {
	p := &plan{packages, store, make([][]*recipe, len(packages)), map[*recipe]bool{}, room}
	for _, f := range wanted {
		p.include(f.content, len(packages))
	}
	return p
}

// include reports whether c is here once the given number of packages are applied.
func (p *plan) include(c content, applied int) bool {
	if p.store.Has(c.stored()) {
		return true
	}
	for i := applied - 1; i >= 0; i-- {
		r := p.packages[i].recipes[c]
		if r == nil {
			continue
		}
		if _, tried := p.tried[r]; !tried {
			if p.tried[r] = !r.needsBase() || p.includeBase(r.base, i); p.tried[r] {
				p.recipes[i] = append(p.recipes[i], r)
			}
		}
		if p.tried[r] {
			return true
		}
	}
	return false
}

func (p *plan) includeBase(c content, applied int) bool {
	if p.store.Has(c.stored()) {
		return true
	}
	if c.size > p.room {
		return false
	}
	p.room -= c.size
	return p.include(c, applied)
}

// estimate returns the bytes of the files that need no fetching: those that are here, and
// what patches take from files that are. It also returns the size of the missing files.
func estimate(store *treeimage.Store, files []file, packages []*metadata) (reused, missing int64) {
	for _, f := range files {
		kept, c, here := f.size, f.content, store.Has(f.stored())
		if !here {
			missing = min(missing+f.size, maxNumber)
		}
		for _, m := range slices.Backward(packages) {
			if here {
				break
			}
			if r := m.recipes[c]; r != nil && r.needsBase() {
				kept, c, here = kept-r.payloadSize(), r.base, store.Has(r.base.stored())
			}
		}
		if here {
			reused += max(kept, 0)
		}
	}
	return reused, missing
}
