package vcdiff

import (
	"encoding/binary"
	"math/bits"
)

const (
	// seedSize is the length of the strings that the index finds.
	seedSize = 16
	// A slot has the number of a sample in its low bits, and more of the hash in the rest.
	sampleBits = 24
	sampleMask = 1<<sampleBits - 1
	// maxSlotBits holds the index to 64 MiB.
	maxSlotBits = sampleBits
)

// sourceIndex finds strings in a source. The larger the source, the wider apart
// are the positions that it knows.
type sourceIndex struct {
	slots  []uint32
	shift  int
	stride int
}

func newSourceIndex(source []byte) sourceIndex {
	// An odd stride meets every field of a table of records.
	stride := max(3, len(source)>>(maxSlotBits-1)+1) | 1
	slotBits := min(bits.Len(uint(len(source)/stride))+1, maxSlotBits)
	x := sourceIndex{slots: make([]uint32, 1<<slotBits), shift: 64 - slotBits, stride: stride}
	for sample := 0; sample*stride+seedSize <= len(source); sample++ {
		slot, tag := x.locate(source[sample*stride:])
		*slot = tag | uint32(sample+1)
	}
	return x
}

func (x *sourceIndex) locate(seed []byte) (slot *uint32, tag uint32) {
	const odd1, odd2 = 0x9e3779b97f4a7c15, 0xc2b2ae3d27d4eb4f
	hash := (bits.RotateLeft64(binary.LittleEndian.Uint64(seed)*odd1, 31) + binary.LittleEndian.Uint64(seed[8:])) * odd2
	return &x.slots[hash>>x.shift], uint32(hash>>8) &^ sampleMask
}

// find returns a position where the source probably has the first seedSize bytes of seed.
func (x *sourceIndex) find(seed []byte) (position int, ok bool) {
	slot, tag := x.locate(seed)
	sample := int(*slot & sampleMask)
	return (sample - 1) * x.stride, sample != 0 && *slot&^sampleMask == tag
}

// commonPrefix returns the number of equal bytes at the start of a and b.
func commonPrefix(a, b []byte) int {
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
