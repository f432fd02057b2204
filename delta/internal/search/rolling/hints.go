package rolling

import (
	"encoding/binary"
	"hash"
)

// Hints describes a file as zsync does, by checksums that may be cut too short to prove
// anything. What a search finds by them is only likely to be right.
type Hints struct {
	BlockSize int
	// Length is the size of the file. The last block is summed with zeros after it.
	Length int64
	// Paired demands that two blocks in a row match, which makes up for shorter sums.
	Paired bool
	// A record has the last WeakSize bytes of a weak checksum, and then the first
	// StrongSize bytes of the Strong hash.
	WeakSize, StrongSize int
	Strong               func() hash.Hash
	Records              []byte
}

// Blocks counts the blocks.
func (h *Hints) Blocks() int { return len(h.Records) / (h.WeakSize + h.StrongSize) }

// NewHintFinder prepares a search for all blocks. The caller has checked the hints' sizes.
func NewHintFinder(hints *Hints) *Finder {
	run := 1
	if hints.Paired && hints.Blocks() > 1 {
		run = 2
	}
	f := newFinder(hints, run, zsyncSlider(hints.BlockSize, run, hints.WeakSize), hints.Blocks(), nil)
	f.padding = make([]byte, hints.BlockSize)
	return f
}

// records returns those of some blocks in a row.
func (h *Hints) records(first int32, count int) []byte {
	size := h.WeakSize + h.StrongSize
	return h.Records[int(first)*size:][:count*size]
}

// weakKey joins the weak checksums of one or two records.
func (h *Hints) weakKey(records []byte) (key uint64) {
	for ; len(records) > 0; records = records[h.WeakSize+h.StrongSize:] {
		var weak [4]byte
		copy(weak[4-h.WeakSize:], records)
		key = key<<32 | uint64(binary.BigEndian.Uint32(weak[:]))
	}
	return key
}
