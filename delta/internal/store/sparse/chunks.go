package sparse

import (
	"cmp"
	"errors"
	"hash/crc32"
	"io"
	"syscall"
)

// chunkState is a chunk's checksum in the low half, with these flags above it.
type chunkState uint64

const (
	// stored says that the chunk is believed to be on disk.
	stored chunkState = 1 << (32 + iota)
	// checked says that this process has compared it with its strong hash.
	checked
	// demanded says that a reader has asked for it, present or not.
	demanded
	// lost says that it is missing because it was found damaged.
	lost
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checksum is never zero, which in the presence map means missing.
func checksum(data []byte) uint32 { return max(1, crc32.Checksum(data, castagnoli)) }

// span is the chunks from start up to, and not including, end.
type span struct{ start, end int }

func (s span) holds(chunk int) bool { return s.start <= chunk && chunk < s.end }

func (f *File) state(chunk int) chunkState { return chunkState(f.chunks[chunk].Load()) }

// chunksIn returns how many chunks it takes to hold that many bytes.
func (f *File) chunksIn(bytes int64) int {
	size := int64(f.config.ChunkSize)
	return int((bytes + size - 1) / size)
}

func (f *File) offset(chunk int) int64 {
	return min(int64(chunk)*int64(f.config.ChunkSize), f.config.Size)
}

func (f *File) length(s span) int64 { return f.offset(s.end) - f.offset(s.start) }

// spanOf returns the chunks that hold a range, as far as it lies in the file.
func (f *File) spanOf(off, length int64) span {
	if off < 0 || off >= f.config.Size || length <= 0 {
		return span{}
	}
	return span{int(off / int64(f.config.ChunkSize)), f.chunksIn(off + min(length, f.config.Size-off))}
}

// firstMissing returns s.end if all of s is present.
func (f *File) firstMissing(s span) int {
	for s.start < s.end && f.HasChunk(s.start) {
		s.start++
	}
	return s.start
}

// errEvicted means that a chunk went missing between its arrival and its reading.
var errEvicted = errors.New("the cache is too small for all that is being read at once")

// load reads chunks into buffer. If some are damaged it drops them, and fails with
// ErrDamaged. With byHash, no checksum stands in for a hash.
func (f *File) load(s span, buffer []byte, byHash bool) (data []byte, err error) {
	f.punching.RLock()
	defer f.punching.RUnlock()
	data = buffer[:f.length(s)]
	n, err := f.data.ReadAt(data, f.offset(s.start))
	// A truncated file or a bad sector is damage like any other.
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.EIO) {
		return nil, err
	}
	err = nil
	for chunk := s.start; chunk < s.end; chunk++ {
		from, to := f.length(span{s.start, chunk}), f.length(span{s.start, chunk + 1})
		state := f.state(chunk)
		if state&stored == 0 {
			err = cmp.Or(err, errEvicted)
		} else if to > int64(n) || !f.intact(chunk, state, data[from:to], byHash) {
			f.drop(chunk, state)
			err = ErrDamaged
		}
	}
	return data, err
}

func (f *File) intact(chunk int, state chunkState, data []byte, byHash bool) bool {
	if state&checked != 0 && !byHash || f.config.Hashes == nil {
		return checksum(data) == uint32(state)
	}
	if !f.config.Hashes.Matches(chunk, data) {
		return false
	}
	f.chunks[chunk].CompareAndSwap(uint64(state), uint64(state&demanded|stored|checked|chunkState(checksum(data))))
	return true
}

// drop makes a chunk missing, unless it has been stored anew since it was seen.
func (f *File) drop(chunk int, seen chunkState) {
	if seen&stored != 0 && f.chunks[chunk].CompareAndSwap(uint64(seen), uint64(seen&demanded|lost)) {
		f.missing.Add(1)
		// A stale map costs only another check.
		_ = f.presence.record(chunk, 0)
	}
}

// Store saves a chunk that the caller has compared with its hash.
func (f *File) Store(chunk int, data []byte) error {
	if f.HasChunk(chunk) {
		return nil
	}
	if f.readOnly != nil {
		return f.readOnly
	}
	return f.config.Quota.Write(f.closed, int64(len(data)), func() error { return f.write(chunk, data) })
}

func (f *File) write(chunk int, data []byte) error {
	f.punching.RLock()
	defer f.punching.RUnlock()
	f.touch(span{chunk, chunk + 1})
	if _, err := f.data.WriteAt(data, f.offset(chunk)); err != nil {
		return err
	}
	sum := checksum(data)
	if err := f.presence.record(chunk, sum); err != nil {
		return err
	}
	state := f.state(chunk)&demanded | stored | checked | chunkState(sum)
	before := chunkState(f.chunks[chunk].Swap(uint64(state)))
	if before&stored == 0 && f.missing.Add(-1) == 0 && f.config.OnComplete != nil {
		f.config.OnComplete()
	}
	return nil
}
