package match

import (
	"encoding/binary"
	"math/bits"

	"github.com/deltafs/deltafs/internal/base/offheap"
)

const (
	// The index finds strings of two lengths. The short ones recur, so each has several slots.
	shortSeed, longSeed = 8, 24
	ways                = 4
	// A slot has the number of a sample in its low bits, and more of the hash in the rest.
	sampleBits = 24
	sampleMask = 1<<sampleBits - 1
	// maxSamples holds the index to 64 MiB.
	maxSamples = 1 << 23
	// A source of up to denseSource bytes is sampled at every position.
	denseSource = 512 << 10
	// Up to fineStride, half of the samples are spared: that loses little, and is faster.
	fineStride = 9

	odd1, odd2 = 0x9e3779b97f4a7c15, 0xc2b2ae3d27d4eb4f
)

// Memory returns what the index of a source of that size takes.
func Memory(size int) int {
	_, slotBits := dimensions(size)
	return 2 * 4 << slotBits
}

func dimensions(size int) (stride, slotBits int) {
	if stride = 1; size > denseSource {
		// An odd stride meets every field of a table of records.
		stride = max(3, min(2*size/maxSamples+1, fineStride), size/maxSamples+1) | 1
	}
	return stride, bits.Len(uint(min(size/stride+ways, maxSamples-1)))
}

// index finds strings in a source. The larger the source, the wider apart are the
// positions that it knows.
type index struct {
	short, long []uint32
	shift       uint8
	stride      int
}

func newIndex(source []byte, memory *offheap.Arena) index {
	stride, slotBits := dimensions(len(source))
	x := index{memory.Words(1 << slotBits), memory.Words(1 << slotBits), uint8(64 - slotBits), stride}
	var previous uint64
	for at, sample := 0, uint32(1); at+shortSeed <= len(source); at, sample = at+x.stride, sample+1 {
		hash := shortHash(source[at:])
		if hash == previous {
			continue // Of a run of one byte, the start is the most use.
		}
		previous = hash
		b := x.bucket(hash)
		b[0], b[1], b[2], b[3] = tag(hash)|sample, b[0], b[1], b[2]
		if at+longSeed <= len(source) {
			hash = longHash(hash, source[at:])
			x.long[hash>>x.shift] = tag(hash) | sample
		}
	}
	return x
}

func shortHash(seed []byte) uint64 { return binary.LittleEndian.Uint64(seed) * odd1 }

func longHash(short uint64, seed []byte) uint64 {
	hash := (bits.RotateLeft64(short, 31) + binary.LittleEndian.Uint64(seed[8:])) * odd2
	return (bits.RotateLeft64(hash, 31) + binary.LittleEndian.Uint64(seed[16:])) * odd1
}

func tag(hash uint64) uint32 { return uint32(hash>>8) &^ sampleMask }

func (x *index) bucket(hash uint64) *[ways]uint32 {
	return (*[ways]uint32)(x.short[hash>>x.shift&^(ways-1):])
}

// find appends positions where the source probably starts as seed does.
func (x *index) find(positions []int, seed []byte) []int {
	if len(seed) < shortSeed {
		return positions
	}
	add := func(slot uint32, hash uint64) {
		if slot != 0 && slot&^sampleMask == tag(hash) {
			positions = append(positions, int(slot&sampleMask-1)*x.stride)
		}
	}
	hash := shortHash(seed)
	bucket := x.bucket(hash)
	for _, slot := range bucket {
		add(slot, hash)
	}
	// Only a full bucket may have lost the place.
	if len(positions) > 0 && bucket[ways-1] != 0 && len(seed) >= longSeed {
		long := longHash(hash, seed)
		add(x.long[long>>x.shift], long)
	}
	return positions
}

// CommonPrefix returns the number of equal bytes at the start of a and b.
func CommonPrefix(a, b []byte) int {
	n, limit := 0, min(len(a), len(b))
	for ; n+8 <= limit; n += 8 {
		if diff := binary.LittleEndian.Uint64(a[n:]) ^ binary.LittleEndian.Uint64(b[n:]); diff != 0 {
			return n + bits.TrailingZeros64(diff)/8
		}
	}
	for n < limit && a[n] == b[n] {
		n++
	}
	return n
}
