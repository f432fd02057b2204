package singleimage

import (
	"cmp"
	"strings"
)

const (
	digits  = "0123456789"
	letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
	// separators sort in this order, and before digits and letters.
	separators = "-^."
	// preRelease sorts before everything, even the end of a version.
	preRelease = "~"
)

// compareVersions orders versions as systemd-sysupdate does, by the UAPI Group's
// Version Format Specification.
func compareVersions(a, b string) int {
	ignored := func(r rune) bool { return !strings.ContainsRune(digits+letters+separators+preRelease, r) }
	for {
		a, b = strings.TrimLeftFunc(a, ignored), strings.TrimLeftFunc(b, ignored)
		if order := takeMark(&a, &b, preRelease); order != 0 {
			return order
		}
		if a == "" || b == "" {
			return cmp.Compare(len(a), len(b))
		}
		for _, separator := range separators {
			if order := takeMark(&a, &b, string(separator)); order != 0 {
				return order
			}
		}
		if order := takeSegment(&a, &b); order != 0 {
			return order
		}
	}
}

// compareNames is compareVersions, but finds only the same text equal.
func compareNames(a, b string) int { return cmp.Or(compareVersions(a, b), strings.Compare(a, b)) }

// takeMark removes a mark from the start of both. If only one has it, that is the lesser.
func takeMark(a, b *string, mark string) int {
	var inA, inB bool
	*a, inA = strings.CutPrefix(*a, mark)
	*b, inB = strings.CutPrefix(*b, mark)
	switch {
	case inA == inB:
		return 0
	case inA:
		return -1
	}
	return 1
}

// takeSegment removes and compares the leading numbers, or else the leading words.
// A number is greater than a word.
func takeSegment(a, b *string) int {
	x, y := take(a, digits), take(b, digits)
	switch {
	case x == "" && y == "":
		return strings.Compare(take(a, letters), take(b, letters))
	case x == "" || y == "":
		return cmp.Compare(len(x), len(y))
	}
	x, y = strings.TrimLeft(x, "0"), strings.TrimLeft(y, "0")
	return cmp.Or(cmp.Compare(len(x), len(y)), strings.Compare(x, y))
}

func take(text *string, characters string) (prefix string) {
	rest := strings.TrimLeft(*text, characters)
	prefix, *text = (*text)[:len(*text)-len(rest)], rest
	return prefix
}
