package object

import (
	"encoding/binary"
	"slices"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

// The limits of a frame: a run of objects that are compressed together.
const (
	MaxFrameObjects = 4096
	maxFramePlain   = MaxSize + 16<<10
	// MaxFrameSize bounds a frame as it is stored.
	MaxFrameSize = maxFramePlain + 16<<10
)

// frameTarget is the plain size at which a frame is full. Larger ones compress better, but
// reading one object decompresses all. Those of nodes are small, since a lazy client
// fetches one for each level of a path.
var frameTarget = [Kinds]int{Leaf: 80 << 10, Node: 16 << 10}

// Frame is the plain content of a frame. The zero value is empty.
type Frame struct {
	data []byte
	// start is where the first object lies in data, and ends has where each one ends.
	start int32
	ends  []int32
}

// Len counts the objects.
func (f *Frame) Len() int { return len(f.ends) }

// Size is the length of the objects together.
func (f *Frame) Size() int { return len(f.data) - int(f.start) }

// Memory is the space that the frame takes.
func (f *Frame) Memory() int { return cap(f.data) + 4*cap(f.ends) }

// Object returns the object at a position.
func (f *Frame) Object(position int) []byte {
	if position == 0 {
		return f.data[f.start:f.ends[0]]
	}
	return f.data[f.ends[position-1]:f.ends[position]]
}

// Hashes hashes each object.
func (f *Frame) Hashes() []Hash {
	hashes := make([]Hash, f.Len())
	for i := range hashes {
		hashes[i] = Sum(f.Object(i))
	}
	return hashes
}

// Fits reports whether an object of that kind and size should join the frame.
func (f *Frame) Fits(kind Kind, size int) bool {
	return f.Len() == 0 || f.Len() < MaxFrameObjects && f.Size()+size <= frameTarget[kind]
}

// Add appends a copy of an object.
func (f *Frame) Add(data []byte) {
	if f.Len() == 0 { // Room for the header of one large object, which then need not move.
		f.data, f.start = append(f.data[:0], 0, 0, 0, 0), 4
	}
	f.data = append(f.data, data...)
	f.ends = append(f.ends, int32(len(f.data)))
}

// Reset empties the frame, and keeps its memory.
func (f *Frame) Reset() { f.data, f.start, f.ends = f.data[:0], 0, f.ends[:0] }

// AppendCompressed appends the frame as it is stored, at a zstd level. It moves the objects.
func (f *Frame) AppendCompressed(b []byte, level int) ([]byte, error) {
	return Compress(b, f.plain(), level)
}

// AppendIncompressible is AppendCompressed, if a quick look shows that the frame will not
// shrink. A thorough search of such bytes is slow, and finds nothing.
func (f *Frame) AppendIncompressible(b []byte) (stored []byte, ok bool) {
	if !looksRandom(f.data[f.start:]) {
		return b, false
	}
	const quickest = 1
	stored, err := Compress(b, f.plain(), quickest)
	if err != nil || len(stored)-len(b) <= len(f.data) {
		return b, false
	}
	return stored, true
}

// plain puts the header before the objects, and returns both.
func (f *Frame) plain() []byte {
	header := binary.AppendUvarint(make([]byte, 0, 256), uint64(f.Len()))
	for i := range f.ends {
		header = binary.AppendUvarint(header, uint64(len(f.Object(i))))
	}
	f.data = slices.Replace(f.data, 0, int(f.start), header...)
	f.startAt(len(header))
	return f.data
}

func (f *Frame) startAt(start int) {
	for i := range f.ends {
		f.ends[i] += int32(start) - f.start
	}
	f.start = int32(start)
}

// looksRandom reports whether a sample of data has all byte values about equally often.
func looksRandom(data []byte) bool {
	const samples, mean = 4096, 4096 / 256
	if len(data) < 4*samples {
		return false
	}
	var counts [256]int
	for i := range samples {
		counts[data[i*len(data)/samples]]++
	}
	return slices.Max(counts[:]) < 3*mean
}

// Decompress makes f the content of a stored frame, reusing its memory.
func (f *Frame) Decompress(stored []byte) (err error) {
	f.ends, f.start = f.ends[:0], 0
	if f.data, err = Decompress(f.data, stored, maxFramePlain); err != nil {
		return err
	}
	d, end := NewDecoder(f.data), int32(0)
	for range d.Count(MaxFrameObjects) {
		size := int32(d.Number(MaxSize))
		end += size
		d.Require(size > 0 && end <= maxFramePlain)
		f.ends = append(f.ends, end)
	}
	f.startAt(len(f.data) - d.Len())
	d.Require(len(f.ends) > 0 && int(end) == d.Len())
	d.Take(d.Len())
	return d.End("frame")
}

// HashedFrame is a frame, and the hash of each of its objects.
type HashedFrame struct {
	Frame
	Sums []Hash
}

// Memory is the space that both take.
func (f *HashedFrame) Memory() int { return f.Frame.Memory() + cap(f.Sums)*len(Hash{}) }

// Compress appends the length of plain, and then plain as one zstd frame.
func Compress(b, plain []byte, level int) ([]byte, error) {
	b = binary.AppendUvarint(b, uint64(len(plain)))
	if len(plain) == 0 {
		return b, nil
	}
	return blockcodec.Settings{Kind: blockcodec.Zstd, Level: level}.EncodeAnyhow(b, plain)
}

// Decompress undoes [Compress], into buf if that is large enough.
func Decompress(buf, stored []byte, limit int) ([]byte, error) {
	size, header := binary.Uvarint(stored)
	if header <= 0 || size > uint64(limit) {
		return buf[:0], Invalid("compressed data claims more than %d bytes", limit)
	}
	plain := slices.Grow(buf[:0], int(size))[:size]
	if size == 0 && len(stored) == header {
		return plain, nil
	}
	if n, err := blockcodec.Decode(blockcodec.Zstd, plain, stored[header:]); err != nil || n != len(plain) {
		return buf[:0], Invalid("compressed data is damaged")
	}
	return plain, nil
}
