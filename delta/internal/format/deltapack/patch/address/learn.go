package address

import (
	"slices"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
)

// A step costs about as much as stepCost/voteGain wrong guesses.
const voteGain, stepCost = 2, 3

// Pair returns a prediction, with nothing learnt yet, for the one of the new programs that
// copies most from the old one, or nil if none copies enough.
func Pair(old *Program, next []*Program, copies []match.Copy) (best *Prediction) {
	most, first, last := 1<<10, old.Mappings[0], old.Mappings[len(old.Mappings)-1]
	for _, candidate := range next {
		p, copied := &Prediction{Program: *old, target: candidate.Mappings}, 0
		for _, c := range p.within(copies) {
			copied += max(min(c.From+c.Length, last.Offset+int(last.Size))-max(c.From, first.Offset), 0)
		}
		if copied <= most {
			continue
		}
		best, most, p.Regions = p, copied, slices.Clone(p.Regions)
		isBased := func(r Region) bool { return r.Kind == Based }
		if i, j := slices.IndexFunc(p.Regions, isBased), slices.IndexFunc(candidate.Regions, isBased); i >= 0 && j >= 0 {
			p.Regions[i].baseShift = candidate.Regions[j].Start - p.Regions[i].Start
		}
	}
	return best
}

// Learn finds the steps that make the most guesses right.
func (p *Prediction) Learn(target, source []byte, copies []match.Copy) {
	// Each reference votes for its old address, in the upper half, and the shift that it shows.
	var votes []uint64
	p.references(source, copies, func(region int, c piece, found []reference) {
		base := p.Regions[region].Start + p.Regions[region].baseShift
		read := func(r *reference) (word, site uint32) {
			return le.Uint32(target[r.at-c.Diagonal():]), c.next + uint32(r.at-c.From)
		}
		for i := range found {
			r := &found[i]
			word, site := read(r)
			address := r.decode(word, site, base)
			if r.form == page || r.encode(le.Uint32(source[r.at:]), site, base, address) != word {
				continue
			}
			if r.form == pageOffset {
				holder := &reference{at: r.pageAt, form: page}
				word, site = read(holder)
				address += holder.decode(word, site, 0)
			}
			votes = append(votes, uint64(r.target)<<32|uint64(address-r.target))
		}
	})
	slices.Sort(votes)
	p.steps = chooseSteps(votes, p.shown(copies))
	p.steps = p.steps[:min(len(p.steps), maxSteps)]
}

// chooseSteps finds the best way through the addresses that have votes. It keeps, for each
// shift, the best way that ends with that shift in force.
func chooseSteps(votes []uint64, shown []step) (steps []step) {
	type way struct {
		score, last int32
		shift       uint32
	}
	type link struct {
		step
		previous int32
	}
	links, best, ways := []link{{}}, way{}, []way{{}}
	for len(votes) > 0 {
		address := uint32(votes[0] >> 32)
		for ; len(shown) > 0 && shown[0].address <= address; shown = shown[1:] {
			best.shift = shown[0].shift
			ways = append(ways[:0], best)
		}
		before := best
		// A way that is a step behind the best can be had again for that price.
		ways = slices.DeleteFunc(ways, func(w way) bool { return w.score <= before.score-stepCost })
		for len(votes) > 0 && uint32(votes[0]>>32) == address {
			count, shift := 1, uint32(votes[0])
			for count < len(votes) && votes[count] == votes[0] {
				count++
			}
			votes = votes[count:]
			const maxWays = 16
			i := slices.IndexFunc(ways, func(w way) bool { return w.shift == shift })
			if i < 0 {
				if len(ways) >= maxWays && count == 1 {
					continue
				}
				links = append(links, link{step{address, shift - before.shift}, before.last})
				i, ways = len(ways), append(ways, way{before.score - stepCost, int32(len(links) - 1), shift})
			}
			if ways[i].score += voteGain * int32(count); ways[i].score > best.score {
				best = ways[i]
			}
		}
	}
	for i := best.last; i != 0; i = links[i].previous {
		steps = append(steps, links[i].step)
	}
	slices.Reverse(steps)
	return steps
}

// Prune drops the regions whose guesses do not pay for naming them, and reports whether any
// of those did harm.
func (p *Prediction) Prune(target, source []byte, copies []match.Copy) (harmful bool) {
	const minGain = 6
	gains := make([]int, len(p.Regions))
	p.guesses(source, copies, func(region, at int, old, guess uint32) {
		switch actual := le.Uint32(target[at:]); {
		case guess == old:
		case guess == actual:
			gains[region]++
		case old == actual:
			gains[region]--
		}
	})
	var kept []Region
	for i, r := range p.Regions {
		if harmful = harmful || gains[i] < -minGain; gains[i] >= minGain && overlap(append(kept, r)) <= 2 {
			kept = append(kept, r)
		}
	}
	p.Regions = kept
	return harmful
}

// Foresee writes to out, which is a copy of the source, each reference as it will be if all
// moves as the copies show. The matcher then finds tables that differ in every entry.
func (p *Prediction) Foresee(out, target, source []byte, copies []match.Copy) {
	// So far such a table may be copied from the wrong entries, so it has no vote.
	trusted := *p
	trusted.Regions = slices.DeleteFunc(slices.Clone(p.Regions), func(r Region) bool { return r.Kind == Pointers || r.Kind == Based || r.Kind == Relative })
	trusted.Learn(target, source, copies)
	shifts, inPlace := trusted.shifts(copies), Prediction{Program: p.Program, target: p.Mappings}
	var whole []match.Copy
	for _, m := range p.Mappings {
		const piece = 1 << 20 // It bounds the references that wait in memory.
		for at, end := m.Offset, min(m.Offset+int(m.Size), len(source)); at < end; at += piece {
			whole = append(whole, match.Copy{At: at, From: at, Length: min(piece, end-at)})
		}
	}
	inPlace.references(source, whole, func(region int, c piece, found []reference) {
		base := p.Regions[region].Start + p.Regions[region].baseShift
		for i := range found {
			r := &found[i]
			site := c.old + uint32(r.at-c.From)
			le.PutUint32(out[r.at:], r.encode(le.Uint32(source[r.at:]), site+shifts.of(site), base, r.target+shifts.of(r.target)))
		}
	})
}
