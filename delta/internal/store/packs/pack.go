package packs

import (
	"bufio"
	"context"
	"encoding/binary"
	"hash/crc32"
	"io"
	"os"
	"sync"
	"sync/atomic"
)

// A pack is a run of records: a header of key, size and checksum, then the
// object in chunks that each end with a checksum.
const (
	crcSize     = 4
	headerSize  = len(Key{}) + 8 + crcSize
	chunkSize   = 16 << 10
	storedChunk = chunkSize + crcSize
	// batchChunks is how many chunks one system call moves.
	batchChunks = 16
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

type batch [headerSize + batchChunks*storedChunk]byte

var batches = sync.Pool{New: func() any { return new(batch) }}

// pack is one file of records.
type pack struct {
	id   uint32
	file *os.File
	// size and sealed are guarded by the store's lock. Only the holder of an
	// unsealed pack changes its size.
	size   int64
	sealed bool
	// lastRead is in nanoseconds since 1970. Only a bounded store sets it.
	lastRead atomic.Int64
}

// location is where a record starts, and the size of its object.
type location struct {
	pack uint32
	// members is not zero if the record is a bundle, in which the object is at position member.
	member, members uint16
	offset          int64
	size            int64
}

// RecordSize is the space that an object of the given size takes in a pack.
func RecordSize(size int64) int64 {
	return int64(headerSize) + size + (size+chunkSize-1)/chunkSize*crcSize
}

// chunkSum depends on the key and the position, so that an intact chunk read
// from the wrong place fails too.
func chunkSum(k Key, index int64, data []byte) uint32 {
	return crc32.Update(le.Uint32(k[:])+uint32(index), castagnoli, data)
}

// read fills p, which lies within the object, from checked chunks.
func (p *pack) read(k Key, at location, dst []byte, off int64) error {
	buf := batches.Get().(*batch)
	defer batches.Put(buf)
	for len(dst) > 0 {
		first := off / chunkSize
		count := min((off+int64(len(dst))-1)/chunkSize-first+1, batchChunks)
		stored := buf[:min(count*chunkSize, at.size-first*chunkSize)+count*crcSize]
		if _, err := p.file.ReadAt(stored, at.offset+int64(headerSize)+first*storedChunk); err != nil {
			return ErrDamaged
		}
		for index := first; len(stored) > 0; index++ {
			end := min(len(stored), storedChunk) - crcSize
			if chunkSum(k, index, stored[:end]) != le.Uint32(stored[end:]) {
				return ErrDamaged
			}
			n := copy(dst, stored[off-index*chunkSize:end])
			dst, off, stored = dst[n:], off+int64(n), stored[end+crcSize:]
		}
	}
	return nil
}

// scan reports each whole, intact record within size bytes, up to the first damaged header.
func (p *pack) scan(size int64, found func(Key, location)) {
	r := bufio.NewReaderSize(io.NewSectionReader(p.file, 0, size), len(batch{}))
	buf := make([]byte, storedChunk)
	for offset := int64(0); ; {
		header := buf[:headerSize]
		if _, err := io.ReadFull(r, header); err != nil ||
			crc32.Checksum(header[:headerSize-crcSize], castagnoli) != le.Uint32(header[headerSize-crcSize:]) {
			return
		}
		k, size := Key(header), int64(le.Uint64(header[len(Key{}):]))
		if size <= 0 {
			return
		}
		intact := true
		for done := int64(0); done < size; done += chunkSize {
			n := min(size-done, chunkSize)
			if _, err := io.ReadFull(r, buf[:n+crcSize]); err != nil {
				return
			}
			intact = intact && chunkSum(k, done/chunkSize, buf[:n]) == le.Uint32(buf[n:])
		}
		if intact {
			found(k, location{pack: p.id, offset: offset, size: size})
		}
		offset += RecordSize(size)
	}
}

// recordWriter appends one record. It takes a pack only when its buffer is full,
// so that small objects hold none while they download. The last chunk is written
// by commit alone: a scan never finds an object that was not checked.
type recordWriter struct {
	store   *Store
	moving  bool // whether the object is only moved, which may be part of an eviction
	noted   bool // whether it belongs to a noted root, whose garbage is counted otherwise
	key     Key
	members []Key // of a bundle
	size    int64
	buf     *batch
	used    int   // bytes of buf
	written int64 // bytes of the object
	pack    *pack
	flushed int64 // bytes of the record in pack
}

func (s *Store) newRecord(k Key, size int64) *recordWriter {
	w := &recordWriter{store: s, key: k, size: size, buf: batches.Get().(*batch), used: headerSize}
	header := le.AppendUint64(append(w.buf[:0], k[:]...), uint64(size))
	le.PutUint32(w.buf[len(header):], crc32.Checksum(header, castagnoli))
	return w
}

// Write must not be given more than the object's size.
func (w *recordWriter) Write(p []byte) (int, error) {
	total := len(p)
	for len(p) > 0 {
		filled := int(w.written % chunkSize)
		if filled == 0 && w.used+storedChunk > len(w.buf) {
			if err := w.flush(); err != nil {
				return 0, err
			}
		}
		n := copy(w.buf[w.used:w.used+chunkSize-filled], p)
		p, w.used, w.written = p[n:], w.used+n, w.written+int64(n)
		if filled+n == chunkSize || w.written == w.size {
			sum := chunkSum(w.key, (w.written-1)/chunkSize, w.buf[w.used-filled-n:w.used])
			le.PutUint32(w.buf[w.used:], sum)
			w.used += crcSize
		}
	}
	return total, nil
}

func (w *recordWriter) flush() error {
	q := w.store.quota
	if w.moving {
		q = nil
	}
	return q.Write(context.Background(), int64(w.used+len(w.members)*rowSize), func() (err error) {
		if w.pack == nil {
			if w.pack, err = w.store.takePack(); err != nil {
				return err
			}
		}
		if _, err = w.pack.file.WriteAt(w.buf[:w.used], w.pack.size+w.flushed); err == nil {
			w.flushed, w.used = w.flushed+int64(w.used), 0
		}
		return err
	})
}

// commit makes the object readable.
func (w *recordWriter) commit() error {
	if err := w.flush(); err != nil {
		return err
	}
	p := w.pack
	w.pack = nil
	if !w.noted && !w.moving {
		w.store.account.unsaved.Add(RecordSize(w.size))
	}
	return w.store.addRecord(p, w.key, w.size, w.members)
}

// close drops the record unless it is committed.
func (w *recordWriter) close() {
	batches.Put(w.buf)
	if w.pack != nil {
		w.store.ExpectGarbage()
		_ = w.pack.file.Truncate(w.pack.size) // else the next record overwrites the remains
		w.store.returnPack(w.pack)
	}
}
