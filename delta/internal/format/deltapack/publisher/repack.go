package publisher

import (
	"fmt"
	"slices"
	"sort"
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

// holding is a pack and the objects in it that a kept version needs.
type holding struct {
	packfile.Pack
	live []object.Ref
	// rewrite marks a pack that is to be replaced.
	rewrite bool
}

func (h *holding) livePlain() (size int64) {
	for _, ref := range h.live {
		size += int64(ref.Size)
	}
	return size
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
	live, err := p.liveObjects()
	if isDamage(err) { // Only the recent versions have been read so far.
		if err := p.dropDamaged(); err != nil {
			return err
		}
		if len(p.catalog.Versions) > 0 && p.catalog.Head().Name == p.Version {
			live, err = p.liveObjects()
		}
	}
	for kind := object.Leaf; err == nil && kind < object.Kinds; kind++ {
		var packs []packfile.Pack
		if packs, err = p.rewriteShelf(kind, choose(holdings(&p.archive.layout[kind], live[kind]), p.Purge)); err == nil {
			p.archive.layout[kind].Packs = packs
		}
	}
	return err
}

// liveObjects returns those of the kept versions, once each and in order of address.
func (p *publication) liveObjects() (live [object.Kinds][]object.Ref, err error) {
	var tops []object.Ref
	for _, v := range p.catalog.Versions {
		tops = append(tops, v.Top)
	}
	err = p.newWalker(p.inOnePass()).walk(tops, func(ref object.Ref) error {
		live[ref.Address.Kind()] = append(live[ref.Address.Kind()], ref)
		return p.checkPresent(ref)
	})
	for _, refs := range live {
		slices.SortFunc(refs, byAddress)
	}
	return live, err
}

// holdings returns the packs that have any of the live objects.
func holdings(shelf *packfile.Shelf, live []object.Ref) (held []holding) {
	for len(live) > 0 {
		pack := shelf.Index(live[0].Address.Ordinal())
		count := sort.Search(len(live), func(i int) bool { return shelf.Index(live[i].Address.Ordinal()) != pack })
		held, live = append(held, holding{Pack: shelf.Packs[pack], live: live[:count]}), live[count:]
	}
	return held
}

// choose marks the packs that are to be rewritten. With purge, any garbage is too much.
func choose(shelf []holding, purge bool) []holding {
	sizes := make([]int64, len(shelf))
	for i := range shelf {
		h := &shelf[i]
		live := h.livePlain()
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
