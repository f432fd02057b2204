package draft

import (
	"cmp"
	"slices"

	"github.com/deltafs/deltafs/fetch"
)

// pieceSize bounds a range in memory, and what an interruption loses of a request.
const pieceSize = 64 << 10

// spans is a set of bytes, as ranges that are in order and apart.
type spans []fetch.Range

func end(r fetch.Range) int64 { return r.Off + r.Length }

// spansOf sorts its argument.
func spansOf(ranges []fetch.Range) (set spans) {
	slices.SortFunc(ranges, func(a, b fetch.Range) int { return cmp.Compare(a.Off, b.Off) })
	for _, r := range ranges {
		set = extend(set, r)
	}
	return set
}

// extend appends r, as part of the last range if it starts within or right after that.
func extend(ranges []fetch.Range, r fetch.Range) []fetch.Range {
	if n := len(ranges) - 1; n >= 0 && ranges[n].Off <= r.Off && r.Off <= end(ranges[n]) {
		ranges[n].Length = max(end(ranges[n]), end(r)) - ranges[n].Off
		return ranges
	}
	return append(ranges, r)
}

// gaps returns the parts of r that the set lacks.
func (s spans) gaps(r fetch.Range) (gaps []fetch.Range) {
	first, _ := slices.BinarySearchFunc(s, r.Off, func(span fetch.Range, off int64) int { return cmp.Compare(end(span), off) })
	at := r.Off
	for _, span := range s[first:] {
		if span.Off >= end(r) {
			break
		}
		if span.Off > at {
			gaps = append(gaps, fetch.Range{Off: at, Length: span.Off - at})
		}
		at = max(at, end(span))
	}
	if at < end(r) {
		gaps = append(gaps, fetch.Range{Off: at, Length: end(r) - at})
	}
	return gaps
}

func piecesOf(ranges []fetch.Range) (pieces []fetch.Range) {
	for _, r := range ranges {
		for at := r.Off; at < end(r); at += pieceSize {
			pieces = append(pieces, fetch.Range{Off: at, Length: min(pieceSize, end(r)-at)})
		}
	}
	return pieces
}

func lengthOf(ranges []fetch.Range) (total int64) {
	for _, r := range ranges {
		total += r.Length
	}
	return total
}
