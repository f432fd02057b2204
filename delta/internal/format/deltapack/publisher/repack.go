package publisher

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

const (
	// A pack is rewritten when more than one part in wasteShare of it is garbage.
	wasteShare = 5
	// Small packs are merged once mergeCount of like size lie in a row.
	smallPack  = packfile.PackTarget / 2
	mergeCount = 4
)

// holding is a pack and what the kept versions need of it.
type holding struct {
	packfile.Pack
	// livePlain is the size of the needed objects. live has them, if listed is set.
	livePlain int64
	live      []object.Ref
	listed    bool
	// rewrite marks a pack that is to be replaced.
	rewrite bool
}

// Since the mirror was last repacked, overdueNote counts the versions that have come or gone,
// and garbageNote estimates the bytes that repacking would free.
const overdueNote, garbageNote = "since-repack", "garbage"

// smallPacksCost is the garbage that the packs of any version count for, since they are to be merged.
const smallPacksCost = 16 << 10

// repackIsDue spreads the cost of repacking, which reads the directories of every kept
// version, so that each publication pays for those of a few. One that has not read the
// directories leaves them until there is enough garbage to pay for that. all are the versions
// with those that are dropped.
func (p *publication) repackIsDue(all []packfile.Version) bool {
	overdue, _ := strconv.Atoi(p.RememberText(overdueNote, ""))
	garbage, _ := strconv.ParseInt(p.RememberText(garbageNote, ""), 10, 64)
	dropped := len(all) - len(p.catalog.Versions)
	overdue, garbage = overdue+max(dropped, 1), garbage+smallPacksCost
	for i := range dropped {
		garbage += all[i+1].Added + max(all[i].Totals.Bytes-all[i+1].Totals.Bytes, 0)
	}
	if overdue*recentVersions >= len(p.catalog.Versions) && (!p.isPartial() || p.affordsDirectories(garbage)) || len(p.lostPacks) > 0 {
		overdue, garbage = 0, 0
	}
	p.RememberText(overdueNote, strconv.Itoa(overdue))
	p.RememberText(garbageNote, strconv.FormatInt(garbage, 10))
	return overdue == 0
}

// repack removes the packs that no kept version needs, and rewrites those that are
// wasteful or small. Objects keep their addresses and their order, so no directory changes.
func (p *publication) repack() error {
	// A list of all objects would take more memory than the rest of the publication. Mostly,
	// the small packs are the only ones to rewrite; any others take a second walk.
	large := map[packfile.ID]bool{}
	shelves, err := p.holdings(large)
	if isDamage(err) { // Only the recent versions have been read so far.
		if err := p.dropDamaged(); err != nil {
			return err
		}
		if len(p.catalog.Versions) > 0 && p.catalog.Head().Name == p.Version {
			shelves, err = p.holdings(large)
		}
	}
	for _, h := range slices.Concat(shelves[:]...) {
		if h.rewrite && !h.listed {
			large[h.Table.ID] = true
		}
	}
	if err == nil && len(large) > 0 {
		shelves, err = p.holdings(large)
	}
	for kind := object.Leaf; err == nil && kind < object.Kinds; kind++ {
		var packs []packfile.Pack
		if packs, err = p.rewriteShelf(kind, shelves[kind]); err == nil {
			p.archive.layout[kind].Packs = packs
		}
	}
	return err
}

// holdings returns the packs that the kept versions need, and marks those to rewrite.
// It lists the objects of the small ones, and of the large ones that it is given.
func (p *publication) holdings(large map[packfile.ID]bool) (shelves [object.Kinds][]holding, err error) {
	var tops []object.Ref
	for _, v := range p.catalog.Versions {
		tops = append(tops, v.Top)
	}
	for kind, shelf := range p.archive.layout {
		for _, pack := range shelf.Packs {
			shelves[kind] = append(shelves[kind], holding{Pack: pack, listed: pack.Plain < smallPack || large[pack.Table.ID]})
		}
	}
	err = p.newWalker(p.inOnePass()).walk(tops, func(ref object.Ref) error {
		if err := p.checkPresent(ref); err != nil {
			return err
		}
		kind := ref.Address.Kind()
		h := &shelves[kind][p.archive.layout[kind].Index(ref.Address.Ordinal())]
		if h.livePlain += int64(ref.Size); h.listed {
			h.live = append(h.live, ref)
		}
		return nil
	})
	for kind, shelf := range shelves {
		shelves[kind] = choose(slices.DeleteFunc(shelf, func(h holding) bool { return h.livePlain == 0 }), p.Purge)
	}
	return shelves, err
}

// choose marks the packs that are to be rewritten. With purge, any garbage is too much.
func choose(shelf []holding, purge bool) []holding {
	sizes := make([]int64, len(shelf))
	for i := range shelf {
		h := &shelf[i]
		live := h.livePlain
		h.rewrite = (h.Plain-live)*wasteShare > h.Plain || purge && h.Plain != live
		sizes[i] = int64(float64(h.Size) * float64(live) / float64(max(h.Plain, live)))
	}
	// A run takes in an older pack only if that is not much larger than the run so far,
	// so each byte is rewritten a few times at most on its way into a full pack.
	for end := len(shelf); end > 0; {
		start, size := end-1, sizes[end-1]
		for start > 0 && sizes[end-1] < smallPack && sizes[start-1] < smallPack && sizes[start-1] <= 2*size {
			start--
			size += sizes[start]
		}
		if end-start >= mergeCount {
			for i := start; i < end; i++ {
				shelf[i].rewrite = true
			}
		}
		end = start
	}
	return shelf
}

// rewriteShelf returns the packs that are left once each run of marked ones is rewritten.
func (p *publication) rewriteShelf(kind object.Kind, shelf []holding) (packs []packfile.Pack, err error) {
	for len(shelf) > 0 {
		count := 1
		for shelf[0].rewrite && count < len(shelf) && shelf[count].rewrite {
			count++
		}
		var replacements []packfile.Pack
		if shelf[0].rewrite {
			var live []object.Ref
			for _, h := range shelf[:count] {
				live = append(live, h.live...)
			}
			slices.SortFunc(live, byAddress)
			if replacements, err = p.pack(kind, live, p.inOnePass()); isDamage(err) && !p.Purge {
				p.Log.Warn(fmt.Sprintf("some packs cannot be rewritten: %v", err))
				replacements = nil
			} else if err != nil {
				return nil, err
			}
		}
		for i := 0; len(replacements) == 0 && i < count; i++ {
			packs = append(packs, shelf[i].Pack)
		}
		packs, shelf = append(packs, replacements...), shelf[count:]
	}
	return packs, nil
}
