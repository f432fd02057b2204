package redeflate

import "encoding/binary"

// bitReader gives zeros past the end of its data.
type bitReader struct {
	data []byte
	at   int
}

func (r *bitReader) position() int { return r.at }

func (r *bitReader) overrun() bool { return r.at > 8*len(r.data) }

// peek returns at least the next 56 bits.
func (r *bitReader) peek() uint64 {
	start := r.at >> 3
	if start+8 <= len(r.data) {
		return binary.LittleEndian.Uint64(r.data[start:]) >> (r.at & 7)
	}
	var tail [8]byte
	copy(tail[:], r.data[min(start, len(r.data)):])
	return binary.LittleEndian.Uint64(tail[:]) >> (r.at & 7)
}

func (r *bitReader) take(count int) int {
	value := r.peek() & (1<<count - 1)
	r.at += count
	return int(value)
}

// align returns the bits up to the next byte.
func (r *bitReader) align() int { return r.take(-r.at & 7) }

func (r *bitReader) skipBytes(count int) { r.at += 8 * count }

type bitWriter struct {
	data    []byte
	pending uint64
	count   uint
}

func (w *bitWriter) position() int { return 8*len(w.data) + int(w.count) }

// put writes up to 32 bits.
func (w *bitWriter) put(value, count uint) {
	w.pending |= uint64(value) << w.count
	if w.count += count; w.count >= 32 {
		w.data = binary.LittleEndian.AppendUint32(w.data, uint32(w.pending))
		w.pending, w.count = w.pending>>32, w.count-32
	}
}

// pad fills the current byte with the low bits of value.
func (w *bitWriter) pad(value int) {
	count := -w.count & 7
	w.put(uint(value)&(1<<count-1), count)
}

// finish pads with zeros, and returns all that was written.
func (w *bitWriter) finish() []byte {
	for w.pad(0); w.count > 0; w.count -= 8 {
		w.data, w.pending = append(w.data, byte(w.pending)), w.pending>>8
	}
	return w.data
}

func (w *bitWriter) copyBits(data []byte, start, count int) {
	for r := (bitReader{data, start}); count > 0; count -= 32 {
		w.put(uint(r.take(min(count, 32))), uint(min(count, 32)))
	}
}
