package redeflate

import (
	"bytes"
	"math/bits"
	"slices"
)

// The numbers of RFC 1951.
const (
	minLength, maxLength = 3, 258
	maxDistance          = 32 << 10
	endSymbol            = 256
	literalSymbols       = 286
	distanceSymbols      = 30
	maxCodeBits          = 15
	// The symbols of a header that repeat the last length, and a few or many zeros.
	repeatLast, fewZeros, manyZeros = 16, 17, 18
)

var headerOrder = [...]uint8{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15}

// codeLengths has the length of each symbol's code, for a block's two alphabets.
type codeLengths struct{ literals, distances []uint8 }

var fixedLengths = codeLengths{
	literals:  slices.Concat(bytes.Repeat([]byte{8}, 144), bytes.Repeat([]byte{9}, 112), bytes.Repeat([]byte{7}, 24), bytes.Repeat([]byte{8}, 8)),
	distances: bytes.Repeat([]byte{5}, 32),
}

// lengthSymbol returns a copy's symbol less 257, and the count of its extra bits.
func lengthSymbol(length uint16) (symbol, extraBits uint) {
	n := uint(length) - minLength
	if length == maxLength {
		return 28, 0
	}
	extraBits = uint(max(bits.Len(n), 3) - 3)
	return 4*extraBits + n>>extraBits, extraBits
}

func distanceSymbol(distance uint16) (symbol, extraBits uint) {
	n := uint(distance) - 1
	extraBits = uint(max(bits.Len(n), 2) - 2)
	return 2*extraBits + n>>extraBits, extraBits
}

// assignCodes gives each symbol its canonical code, with the first bit lowest.
func assignCodes(codes []uint16, lengths []uint8) {
	var counts, next [maxCodeBits + 1]uint16
	for _, length := range lengths {
		counts[length]++
	}
	for length := 2; length <= maxCodeBits; length++ {
		next[length] = (next[length-1] + counts[length-1]) << 1
	}
	for symbol, length := range lengths {
		if length > 0 {
			codes[symbol] = bits.Reverse16(next[length]) >> (16 - length)
			next[length]++
		}
	}
}

// decoder has, for the next bits, a symbol times 16 plus the length of its code, or 0.
type decoder []uint16

func newDecoder(lengths []uint8) decoder {
	var codes [literalSymbols + 2]uint16
	assignCodes(codes[:], lengths)
	d := make(decoder, 1<<slices.Max(lengths))
	for symbol, length := range lengths {
		for i := int(codes[symbol]); length > 0 && i < len(d); i += 1 << length {
			d[i] = uint16(symbol)<<4 | uint16(length)
		}
	}
	return d
}

// read returns -1 for bits that are no code.
func (d decoder) read(in *bitReader) int {
	entry := d[in.peek()&uint64(len(d)-1)]
	if entry == 0 {
		return -1
	}
	in.at += int(entry & 15)
	return int(entry >> 4)
}

// readHeader reads what follows the type of a dynamic block.
func readHeader(in *bitReader) (codeLengths, error) {
	literals, distances := in.take(5)+257, in.take(5)+1
	var own [len(headerOrder)]uint8
	for _, symbol := range headerOrder[:in.take(4)+4] {
		own[symbol] = uint8(in.take(3))
	}
	d, lengths := newDecoder(own[:]), make([]uint8, 0, literals+distances)
	for len(lengths) < literals+distances {
		length, count := uint8(0), 1
		switch symbol := d.read(in); {
		case symbol < 0 || symbol == repeatLast && len(lengths) == 0:
			return codeLengths{}, ErrCorrupt
		case symbol == repeatLast:
			length, count = lengths[len(lengths)-1], 3+in.take(2)
		case symbol == fewZeros:
			count = 3 + in.take(3)
		case symbol == manyZeros:
			count = 11 + in.take(7)
		default:
			length = uint8(symbol)
		}
		for range count {
			lengths = append(lengths, length)
		}
	}
	if len(lengths) > literals+distances || in.overrun() {
		return codeLengths{}, ErrCorrupt
	}
	return codeLengths{lengths[:literals], lengths[literals:]}, nil
}

// readTokens appends those of a block, and returns the size of its text.
func readTokens(tokens []token, in *bitReader, lengths codeLengths, limit int) (_ []token, size int, err error) {
	literals, distances := newDecoder(lengths.literals), newDecoder(lengths.distances)
	for size <= limit && len(tokens) < maxBlockTokens && !in.overrun() {
		var t token
		switch symbol := literals.read(in); {
		case symbol == endSymbol:
			return tokens, size, nil
		case symbol < 0 || symbol >= literalSymbols:
			return tokens, 0, ErrCorrupt
		case symbol > endSymbol:
			var ok bool
			if t, ok = readCopy(in, symbol-endSymbol-1, distances); !ok {
				return tokens, 0, ErrCorrupt
			}
		}
		tokens, size = append(tokens, t), size+t.size()
	}
	return tokens, 0, ErrCorrupt
}

func readCopy(in *bitReader, symbol int, distances decoder) (t token, ok bool) {
	if t.length = maxLength; symbol < 28 {
		extraBits := max(symbol/4-1, 0)
		t.length = uint16(minLength + (symbol-4*extraBits)<<extraBits + in.take(extraBits))
		if t.length == maxLength {
			return t, false // A recipe has no way to say that the longest copy is spelt the long way.
		}
	}
	if symbol = distances.read(in); symbol < 0 || symbol >= distanceSymbols {
		return t, false
	}
	extraBits := max(symbol/2-1, 0)
	t.distance = uint16(1 + (symbol-2*extraBits)<<extraBits + in.take(extraBits))
	return t, true
}

// writeTokens ends a block. A symbol that has no code takes no bits.
func writeTokens(out *bitWriter, tokens []token, text []byte, lengths codeLengths) {
	var codes [2][literalSymbols + 2]uint16
	var sizes [2][literalSymbols + 2]uint8
	for i, l := range [][]uint8{lengths.literals, lengths.distances} {
		assignCodes(codes[i][:], l)
		copy(sizes[i][:], l)
	}
	at := 0
	for _, t := range tokens {
		if t.length == 0 {
			out.put(uint(codes[0][text[at]]), uint(sizes[0][text[at]]))
			at++
			continue
		}
		symbol, extraBits := lengthSymbol(t.length)
		size := uint(sizes[0][endSymbol+1+symbol])
		out.put(uint(codes[0][endSymbol+1+symbol])|uint(t.length-minLength)&(1<<extraBits-1)<<size, size+extraBits)
		symbol, extraBits = distanceSymbol(t.distance)
		size = uint(sizes[1][symbol])
		out.put(uint(codes[1][symbol])|uint(t.distance-1)&(1<<extraBits-1)<<size, size+extraBits)
		at += int(t.length)
	}
	out.put(uint(codes[0][endSymbol]), uint(sizes[0][endSymbol]))
}
