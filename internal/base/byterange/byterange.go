// Package byterange has parts of a file, and sets of them.
package byterange

import (
	"cmp"
	"slices"
)

// Range is a part of a file.
type Range struct{ Offset, Length int64 }

// End is the offset just after the range.
func (r Range) End() int64 { return r.Offset + r.Length }

// Set is ranges that are in order and apart.
type Set []Range

// Merge joins the ranges that overlap, or are at most gap bytes apart. It sorts its argument.
func Merge(ranges []Range, gap int64) (set Set) {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Offset, b.Offset) })
	for _, r := range ranges {
		set = Append(set, r, gap)
	}
	return set
}

// Append adds r, as part of the last range if it starts within that or at most gap bytes after it.
func Append(ranges []Range, r Range, gap int64) []Range {
	if n := len(ranges) - 1; n >= 0 && ranges[n].Offset <= r.Offset && r.Offset-ranges[n].End() <= gap {
		ranges[n].Length = max(ranges[n].End(), r.End()) - ranges[n].Offset
		return ranges
	}
	return append(ranges, r)
}

// Gaps returns the parts of r that the set lacks.
func (s Set) Gaps(r Range) (gaps []Range) {
	first, _ := slices.BinarySearchFunc(s, r.Offset, func(held Range, offset int64) int { return cmp.Compare(held.End(), offset) })
	at := r.Offset
	for _, held := range s[first:] {
		if held.Offset >= r.End() {
			break
		}
		if held.Offset > at {
			gaps = append(gaps, Range{at, held.Offset - at})
		}
		at = max(at, held.End())
	}
	if at < r.End() {
		gaps = append(gaps, Range{at, r.End() - at})
	}
	return gaps
}

// Split cuts ranges into pieces of at most size bytes.
func Split(ranges []Range, size int64) (pieces []Range) {
	for _, r := range ranges {
		for at := r.Offset; at < r.End(); at += size {
			pieces = append(pieces, Range{at, min(size, r.End()-at)})
		}
	}
	return pieces
}

// Total sums the lengths.
func Total(ranges []Range) (total int64) {
	for _, r := range ranges {
		total += r.Length
	}
	return total
}
