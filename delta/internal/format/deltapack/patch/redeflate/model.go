package redeflate

import (
	"encoding/binary"

	"github.com/deltafs/deltafs/delta/internal/compress/match"
)

// Model is a way to guess tokens. 1 to 9 are those levels of zlib, GNU gzip and Info-ZIP.
type Model uint8

const (
	// GoFast is the fastest level of Go's compress/flate up to Go 1.26, with which its linker
	// compresses debug sections.
	GoFast Model = 10
	// Foreign is the model for all streams that none fits. Like text then gives like recipes.
	Foreign Model = 6
)

// guesser is asked for every token in order, and then told the true one.
type guesser interface {
	guess(at int) token
	took(at int, t token)
}

func (c *Coder) guesser(model Model, text []byte) (guesser, error) {
	switch {
	case model == GoFast:
		c.table.reset(text)
		return &c.table, nil
	case model >= 1 && int(model) <= len(levels):
		c.chains.reset(text, levels[model-1])
		return &c.chains, nil
	}
	return nil, ErrCorrupt
}

// level has zlib's settings of the same names.
type level struct {
	good, lazy, nice, chain int
	greedy                  bool
}

var levels = [...]level{
	{4, 4, 8, 4, true}, {4, 5, 16, 8, true}, {4, 6, 32, 32, true},
	{4, 4, 16, 16, false}, {8, 16, 32, 32, false}, {8, 16, 128, 128, false},
	{8, 32, 128, 256, false}, {32, 128, 258, 1024, false}, {32, 258, 258, 4096, false},
}

const (
	// zlibReach is the longest distance that zlib uses, and farCopy that for a copy of three bytes.
	zlibReach, farCopy = maxDistance - maxLength - minLength - 1, 4096
	chainMask          = maxDistance - 1
)

// chainGuesser chooses as zlib does.
type chainGuesser struct {
	level
	text []byte
	// heads has the last position with each hash, plus base. What is not above base is from
	// an earlier text. earlier has the distance from a position to the one before it, or 0.
	heads   *[1 << 15]int32
	earlier *[maxDistance]uint16
	base    int32
	// All positions before listed are in the chains, or were left out.
	listed int
	// ahead is the copy at aheadAt for whose sake a literal was guessed.
	ahead   token
	aheadAt int
}

func (g *chainGuesser) reset(text []byte, l level) {
	if g.heads == nil || int(g.base)+len(g.text)+len(text) >= 1<<30 {
		*g = chainGuesser{heads: new([1 << 15]int32), earlier: new([maxDistance]uint16)}
	}
	g.base += int32(len(g.text))
	g.level, g.text, g.listed, g.aheadAt = l, text, 0, -1
}

// listThrough adds the positions up to and including one to the chains.
func (g *chainGuesser) listThrough(last int) {
	text, heads, earlier, base := g.text, g.heads, g.earlier, int(g.base)
	for at := g.listed; at <= last && at+2 < len(text); at++ {
		head := &heads[(uint(text[at])<<10^uint(text[at+1])<<5^uint(text[at+2]))&chainMask]
		distance := at + base - int(*head)
		if distance > zlibReach || distance >= at {
			distance = 0
		}
		earlier[at&chainMask], *head = uint16(distance), int32(at+base)
	}
	g.listed = max(g.listed, last+1)
}

// search returns the best copy at a position that is longer than floor, or a literal.
func (g *chainGuesser) search(at, floor int) (best token) {
	g.listThrough(at)
	text, longest := g.text, min(maxLength, len(g.text)-at)
	if longest <= floor {
		return best
	}
	tries, nice, wanted := g.chain, min(g.nice, longest), text[at:at+longest]
	if floor >= g.good {
		tries /= 4
	}
	end := binary.LittleEndian.Uint16(wanted[floor-1:])
	step := int(g.earlier[at&chainMask])
	for from := at - step; step != 0 && tries > 0; tries-- {
		if binary.LittleEndian.Uint16(text[from+floor-1:]) == end {
			if length := match.CommonPrefix(wanted, text[from:]); length > floor {
				if best, floor = (token{uint16(length), uint16(at - from)}), length; length >= nice {
					break
				}
				end = binary.LittleEndian.Uint16(wanted[floor-1:])
			}
		}
		step = int(g.earlier[from&chainMask])
		if from -= step; at-from >= zlibReach {
			break
		}
	}
	if !g.greedy && best.length == minLength && best.distance > farCopy {
		return token{}
	}
	return best
}

func (g *chainGuesser) guess(at int) token {
	t := g.ahead
	if g.aheadAt != at {
		t = g.search(at, minLength-1)
	}
	if !g.greedy && t.length > 0 && int(t.length) < g.lazy {
		if better := g.search(at+1, int(t.length)); better.length > 0 {
			g.ahead, g.aheadAt = better, at+1
			return token{}
		}
	}
	return t
}

func (g *chainGuesser) took(at int, t token) {
	if g.greedy && int(t.length) > g.lazy {
		g.listed = at + int(t.length)
	}
}

// tableGuesser chooses as the fastest level of Go's compressor does: a block at a time, with
// one earlier position for each hash, and in longer strides while it finds nothing.
type tableGuesser struct {
	text []byte
	// table has positions from 1.
	table *[1 << 14]int32
	// planned has the copy that starts at each position of the block at start.
	planned []token
	start   int
}

const goBlock = 65535

func (g *tableGuesser) reset(text []byte) {
	if g.table == nil {
		g.table, g.planned = new([1 << 14]int32), make([]token, goBlock)
	}
	clear(g.table[:])
	g.text, g.start = text, -goBlock
}

// swap enters a position in the table, and returns the distance of a copy from the one there before, or 0.
func (g *tableGuesser) swap(at int) int {
	word := binary.LittleEndian.Uint32(g.text[at:])
	slot := &g.table[word*0x1e35a7bd>>18]
	from := int(*slot) - 1
	if *slot = int32(at + 1); from < 0 || at-from > maxDistance || binary.LittleEndian.Uint32(g.text[from:]) != word {
		return 0
	}
	return at - from
}

func (g *tableGuesser) plan() {
	const margin, smallBlock, strideShift = 15, 128, 5
	end := min(g.start+goBlock, len(g.text))
	if clear(g.planned[:end-g.start]); end-g.start < smallBlock {
		return
	}
	for at, misses := g.start, 1<<strideShift; at+misses>>strideShift <= end-margin; {
		distance := g.swap(at)
		if distance == 0 {
			at, misses = at+misses>>strideShift, misses+misses>>strideShift
			continue
		}
		for ; distance > 0; distance = g.swap(at) {
			length := match.CommonPrefix(g.text[at:min(at+maxLength, end)], g.text[at-distance:])
			g.planned[at-g.start] = token{uint16(length), uint16(distance)}
			if at += length; at >= end-margin {
				return
			}
			g.swap(at - 1)
		}
		at, misses = at+1, 1<<strideShift
	}
}

func (g *tableGuesser) guess(at int) token {
	for at >= g.start+goBlock {
		g.start += goBlock
		g.plan()
	}
	return g.planned[at-g.start]
}

func (*tableGuesser) took(int, token) {}
