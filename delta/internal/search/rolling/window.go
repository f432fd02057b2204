package rolling

import (
	"math"
	"slices"
)

const adlerModulus = 65521

// spread turns weak checksums, which cluster, into a key by Fibonacci hashing. No two share one.
func spread(weak uint64) uint64 { return weak * 0x9e3779b97f4a7c15 }

// filter is a bit set that rules out most keys without a search.
type filter struct {
	words []uint64
	shift uint8
}

func newFilter(blocks int) filter {
	bits := 12
	for bits < 30 && 1<<bits < int64(blocks)*64 {
		bits++
	}
	return filter{words: make([]uint64, 1<<bits/64), shift: uint8(64 - bits)}
}

func (f filter) position(key uint64) uint64 { return key >> (f.shift & 63) }

// add returns the word of the key.
func (f filter) add(key uint64) uint64 {
	at := f.position(key)
	f.words[at/64] |= 1 << (at % 64)
	return at / 64
}

func (f filter) mayHold(weak uint64) bool {
	at := f.position(spread(weak))
	return f.words[at/64]&(1<<(at%64)) != 0
}

// A slider computes the weak checksum of a window at the start of some data.
type slider struct {
	sum func(data []byte) uint64
	// roll moves the window, whose checksum is weak, to the next one that passes the filter,
	// or to the end of data. It returns the steps taken and the checksum there.
	roll func(weak uint64, data []byte, f filter) (int, uint64)
	// mask has the bits that the records keep.
	mask uint64
}

func (a Algorithm) slider(size int) slider {
	s := slider{sum: func(data []byte) uint64 { return uint64(a.weak(data[:size])) }, roll: rsyncRoll(size), mask: math.MaxUint32}
	if a == AdlerMD5 {
		s.roll = adlerRoll(size)
	}
	return s
}

func adlerRoll(size int) func(uint64, []byte, filter) (int, uint64) {
	// What a leaving byte adds to the high half: -(size*byte + 1).
	var departure [256]uint32
	for b := range departure {
		departure[b] = uint32(adlerModulus - 1 - int64(size)*int64(b)%adlerModulus)
	}
	// Below the modulus the subtraction wraps, so min picks without a branch.
	reduce := func(x uint32) uint32 { return min(x, x-adlerModulus) }
	return func(weak uint64, data []byte, f filter) (int, uint64) {
		low, high, entering := uint32(weak&0xffff), uint32(weak>>16), data[size:]
		for i, out := range data[:len(entering)] {
			low = reduce(low + reduce(adlerModulus+uint32(entering[i])-uint32(out)))
			high = reduce(high + reduce(low+departure[out]))
			if weak = uint64(high<<16 | low); f.mayHold(weak) {
				return i + 1, weak
			}
		}
		return len(entering), weak
	}
}

// rsyncSums returns the sum of a block's bytes, and the sum of the running sums.
func rsyncSums(block []byte) (low, high uint32) {
	for _, x := range block {
		low += uint32(x)
		high += low
	}
	return low & 0xffff, high & 0xffff
}

func rsyncRoll(size int) func(uint64, []byte, filter) (int, uint64) {
	return func(weak uint64, data []byte, f filter) (int, uint64) {
		low, high, entering := uint32(weak&0xffff), uint32(weak>>16), data[size:]
		for i, out := range data[:len(entering)] {
			low += uint32(entering[i]) - uint32(out)
			high += low - uint32(size)*uint32(out)
			if weak = uint64(high<<16 | low&0xffff); f.mayHold(weak) {
				return i + 1, weak
			}
		}
		return len(entering), weak
	}
}

// zsyncSlider joins the checksums of the first and the last of run blocks, and keeps some bytes
// of each. They have rsync's sums in the other order.
func zsyncSlider(size, run, bytes int) slider {
	mask := uint64(1)<<(8*bytes) - 1
	if run == 2 {
		mask |= mask << 32
	}
	sum := func(data []byte) (weak uint64) {
		for block := range slices.Chunk(data[:run*size], size) {
			low, high := rsyncSums(block)
			weak = weak<<32 | uint64(low<<16|high)
		}
		return weak
	}
	// Both blocks roll at once, each in one half of the words. Of a single block, the mask drops the upper.
	roll := func(weak uint64, data []byte, f filter) (int, uint64) {
		const sums = 0xffff<<32 | 0xffff
		low, high, minusSize, entering := weak>>16&sums, weak&sums, uint64(-size&0xffff), data[run*size:]
		between := data[(run-1)*size:][:len(entering)]
		for i, first := range data[:len(entering)] {
			out, in := uint64(first)<<32|uint64(between[i]), uint64(between[i])<<32|uint64(entering[i])
			low = (low + in + out*0xffff) & sums
			high = (high + low + out*minusSize) & sums
			if f.mayHold((low<<16 | high) & mask) {
				return i + 1, low<<16 | high
			}
		}
		return len(entering), low<<16 | high
	}
	return slider{sum, roll, mask}
}
