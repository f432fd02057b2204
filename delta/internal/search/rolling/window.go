package rolling

const adlerModulus = 65521

// filter is a bit set that rules out most weak checksums without a map lookup.
type filter struct {
	words []uint64
	shift uint8
}

func newFilter(blocks int) filter {
	bits := 12
	for bits < 30 && 1<<bits < int64(blocks)*64 {
		bits++
	}
	return filter{words: make([]uint64, 1<<bits/64), shift: uint8(32 - bits)}
}

// position spreads weak checksums, which cluster, by Fibonacci hashing.
func (f filter) position(weak uint32) uint32 { return weak * 0x9e3779b1 >> (f.shift & 31) }

func (f filter) add(weak uint32) {
	at := f.position(weak)
	f.words[at/64] |= 1 << (at % 64)
}

func (f filter) mayHold(weak uint32) bool {
	at := f.position(weak)
	return f.words[at/64]&(1<<(at%64)) != 0
}

// A slider moves a window whose checksum is weak. The bytes of leaving go out as
// those of entering come in. It stops at the first checksum that the filter lets
// pass, or at the end of entering, and returns the steps taken and that checksum.
type slider func(weak uint32, leaving, entering []byte, f filter) (int, uint32)

func (a Algorithm) slider(blockSize int) slider {
	if a == AdlerMD5 {
		return adlerSlider(blockSize)
	}
	return rsyncSlider(blockSize)
}

func adlerSlider(blockSize int) slider {
	// What a leaving byte adds to the high half: -(blockSize*byte + 1).
	var departure [256]uint32
	for b := range departure {
		departure[b] = uint32(adlerModulus - 1 - int64(blockSize)*int64(b)%adlerModulus)
	}
	// Below the modulus the subtraction wraps, so min picks without a branch.
	reduce := func(x uint32) uint32 { return min(x, x-adlerModulus) }
	return func(weak uint32, leaving, entering []byte, f filter) (int, uint32) {
		low, high := weak&0xffff, weak>>16
		leaving = leaving[:len(entering)]
		for i, in := range entering {
			out := leaving[i]
			low = reduce(low + reduce(adlerModulus+uint32(in)-uint32(out)))
			high = reduce(high + reduce(low+departure[out]))
			if weak = high<<16 | low; f.mayHold(weak) {
				return i + 1, weak
			}
		}
		return len(entering), weak
	}
}

func rsyncSlider(blockSize int) slider {
	size := uint32(blockSize)
	return func(weak uint32, leaving, entering []byte, f filter) (int, uint32) {
		low, high := weak&0xffff, weak>>16
		leaving = leaving[:len(entering)]
		for i, in := range entering {
			out := uint32(leaving[i])
			low += uint32(in) - out
			high += low - size*out
			if weak = high<<16 | low&0xffff; f.mayHold(weak) {
				return i + 1, weak
			}
		}
		return len(entering), weak
	}
}
