package pgp

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
)

const (
	wordSize = 8
	// shortestMatch always covers one of the aligned words of the data that is searched.
	shortestMatch = 2 * wordSize
	filterBits    = 14
)

// textFinder finds random bytes as they are, or in up to two layers of base64, hex and
// UTF-16. A quarter of the text is enough, so line breaks and escapes in it hide nothing.
// It takes one table look-up for each eight bytes, however much is sought.
type textFinder struct {
	filter [1 << filterBits]uint64
	// places says where each word occurs in the texts.
	places map[uint64][]textPlace
}

// half is the part of a key that some bytes come from. The greater matters more.
type half uint8

const (
	neitherHalf half = iota
	publicHalf
	secretHalf
)

type textPlace struct {
	text   []byte
	offset int
	half   half
}

func newTextFinder() *textFinder { return &textFinder{places: map[uint64][]textPlace{}} }

func (f *textFinder) seek(sample []byte, of half) {
	f.add(sample, of)
	for _, once := range encodings(sample) {
		f.add(once, of)
		for _, twice := range encodings(once) {
			f.add(twice, of)
		}
	}
}

func encodings(data []byte) (texts [][]byte) {
	for skipped := range 3 { // base64 depends on where in a group of three the bytes start.
		rest := data[skipped:]
		texts = append(texts, base64.StdEncoding.AppendEncode(nil, rest[:len(rest)/3*3]))
	}
	for _, verb := range []string{"%x", "%X", "% x", "% X"} {
		texts = append(texts, fmt.Appendf(nil, verb, data))
	}
	var wide []byte
	for _, b := range data {
		wide = append(wide, b, 0)
	}
	return append(texts, wide)
}

func (f *textFinder) add(text []byte, of half) {
	for offset := 0; offset+wordSize <= len(text); offset++ {
		word := binary.LittleEndian.Uint64(text[offset:])
		slot, bits := filterSlot(word)
		f.filter[slot] |= bits
		f.places[word] = append(f.places[word], textPlace{text, offset, of})
	}
}

// filterSlot returns the place of a word in the filter, and the three bits that it sets there.
func filterSlot(word uint64) (slot, bits uint64) {
	hash := word * 0x9e3779b97f4a7c15
	return hash >> (64 - filterBits), 1<<(hash>>44&63) | 1<<(hash>>38&63) | 1<<(hash>>32&63)
}

// in returns the greatest half of which data has a sample.
func (f *textFinder) in(data []byte) (found half) {
	for at := f.next(data, 0); at+wordSize <= len(data) && found < secretHalf; at = f.next(data, at+wordSize) {
		for _, place := range f.places[binary.LittleEndian.Uint64(data[at:])] {
			if place.half > found && place.matches(data, at) {
				found = place.half
			}
		}
	}
	return found
}

// next returns the offset of the first word from at on that passes the filter, or one beyond the last word.
func (f *textFinder) next(data []byte, at int) int {
	for ; at+wordSize <= len(data); at += wordSize {
		if slot, bits := filterSlot(binary.LittleEndian.Uint64(data[at : at+wordSize])); f.filter[slot]&bits == bits {
			break
		}
	}
	return at
}

// matches reports whether enough of the text surrounds the word that data has at an offset.
func (p textPlace) matches(data []byte, at int) bool {
	start := p.offset
	for start > 0 && at > 0 && p.text[start-1] == data[at-1] {
		start, at = start-1, at-1
	}
	end := start + max(shortestMatch, len(p.text)/4)
	return end <= len(p.text) && bytes.HasPrefix(data[at:], p.text[start:end])
}
