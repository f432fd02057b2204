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
	filterBits    = 20
)

// textFinder finds random bytes as they are, or in up to two layers of base64, hex and
// UTF-16. A quarter of the text is enough, so line breaks and escapes in it hide nothing.
// It takes one table look-up for each eight bytes, however much is sought.
type textFinder struct {
	filter [1 << filterBits / 8]byte
	// places says where each word occurs in the texts.
	places map[uint64][]textPlace
}

type textPlace struct {
	text   []byte
	offset int
}

func newTextFinder(samples [][]byte) *textFinder {
	f := &textFinder{places: map[uint64][]textPlace{}}
	for _, sample := range samples {
		f.add(sample)
		for _, once := range encodings(sample) {
			f.add(once)
			for _, twice := range encodings(once) {
				f.add(twice)
			}
		}
	}
	return f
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

func (f *textFinder) add(text []byte) {
	for offset := 0; offset+wordSize <= len(text); offset++ {
		word := binary.LittleEndian.Uint64(text[offset:])
		slot := filterSlot(word)
		f.filter[slot/8] |= 1 << (slot % 8)
		f.places[word] = append(f.places[word], textPlace{text, offset})
	}
}

func filterSlot(word uint64) uint64 { return word * 0x9e3779b97f4a7c15 >> (64 - filterBits) }

func (f *textFinder) in(data []byte) bool {
	for at := 0; at+wordSize <= len(data); at += wordSize {
		word := binary.LittleEndian.Uint64(data[at:])
		if slot := filterSlot(word); f.filter[slot/8]&(1<<(slot%8)) == 0 {
			continue
		}
		for _, place := range f.places[word] {
			if place.matches(data, at) {
				return true
			}
		}
	}
	return false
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
