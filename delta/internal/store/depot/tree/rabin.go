package tree

import "sync"

// A chunk ends where the Rabin fingerprint of the last windowSize bytes has no bit of cutMask.
// Changing these numbers would stop new versions from sharing chunks with published ones.
const (
	minChunk, MaxChunk = 32 << 10, 256 << 10
	polynomial, degree = 0x3da3358b4dc173, 53
	windowSize         = 64
	cutMask            = (1<<16 - 1) << padding
)

// rabin has, for each byte, what reduces a fingerprint that it heads, and what takes it out of the window.
// Fingerprints lie in the top bits of a word, where a shift drops their head.
type rabin struct{ reduce, leave [256]uint64 }

const padding = 64 - degree

var rabinTables = sync.OnceValue(func() *rabin {
	shifted := func(value uint64, bits int) uint64 {
		for range bits {
			value = value<<1 ^ value>>(degree-1)*polynomial
		}
		return value
	}
	r := new(rabin)
	for b := range uint64(256) {
		r.reduce[b], r.leave[b] = shifted(b, degree)<<padding, shifted(b, 8*windowSize)<<padding
	}
	return r
})

func (r *rabin) roll(sum uint64, in, out byte) uint64 {
	return uint64(in)<<padding ^ r.leave[out] ^ sum<<8 ^ r.reduce[sum>>56]
}

const laneSize = 1 << 10

// hasCut reports whether a chunk could end at one of the 4*laneSize places after windowSize.
// Each step of one fingerprint waits for the last, so four together take little longer.
func (r *rabin) hasCut(data *[4*laneSize + windowSize]byte) bool {
	var a, b, c, d uint64
	for i := range windowSize {
		a, b = r.roll(a, data[i], 0), r.roll(b, data[i+laneSize], 0)
		c, d = r.roll(c, data[i+2*laneSize], 0), r.roll(d, data[i+3*laneSize], 0)
	}
	// One test for all four would have the compiler load more bytes than it has registers for.
	for i := range laneSize {
		if a = r.roll(a, data[i+windowSize], data[i]); a&cutMask == 0 {
			return true
		}
		if b = r.roll(b, data[i+laneSize+windowSize], data[i+laneSize]); b&cutMask == 0 {
			return true
		}
		if c = r.roll(c, data[i+2*laneSize+windowSize], data[i+2*laneSize]); c&cutMask == 0 {
			return true
		}
		if d = r.roll(d, data[i+3*laneSize+windowSize], data[i+3*laneSize]); d&cutMask == 0 {
			return true
		}
	}
	return false
}

// chunkLength returns that of the chunk that data starts with. data has the rest of a file, or at least MaxChunk bytes.
func chunkLength(data []byte) int {
	r, end, last := rabinTables(), minChunk-1, min(len(data), MaxChunk)
	if last <= minChunk {
		return last
	}
	for end+4*laneSize < last && !r.hasCut((*[4*laneSize + windowSize]byte)(data[end-windowSize:])) {
		end += 4 * laneSize
	}
	var sum uint64
	for _, b := range data[end-windowSize : end] {
		sum = r.roll(sum, b, 0)
	}
	for ; end < last; end++ {
		if sum = r.roll(sum, data[end], data[end-windowSize]); sum&cutMask == 0 {
			return end + 1
		}
	}
	return last
}
