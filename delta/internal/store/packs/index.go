package packs

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io"
	"maps"
	"os"
	"slices"
	"sort"
	"sync"
	"syscall"

	"github.com/deltafs/deltafs/internal/base/durable"
)

// An index file is a table of key, pack, offset and size in order of key, then a
// checksum. It is mapped and not read, so that opening a store costs nothing.
const rowSize = len(Key{}) + 4 + 8 + 8

// table is a sorted run of rows.
type table []byte

func newTable(objects map[Key]location) table {
	t := make(table, 0, len(objects)*rowSize)
	for _, k := range slices.SortedFunc(maps.Keys(objects), func(a, b Key) int { return bytes.Compare(a[:], b[:]) }) {
		at := objects[k]
		t = le.AppendUint32(append(t, k[:]...), at.pack)
		t = le.AppendUint64(le.AppendUint64(t, uint64(at.offset)), at.packedSize())
	}
	return t
}

// key and location describe the first row.
func (t table) key() []byte { return t[:len(Key{})] }

func (t table) location() location {
	row := t[len(Key{}):rowSize]
	return location{pack: le.Uint32(row), offset: int64(le.Uint64(row[4:]))}.withPackedSize(le.Uint64(row[12:]))
}

func (t table) prefix(row int) uint64 { return binary.BigEndian.Uint64(t[row*rowSize:]) }

func (t table) find(k Key) (location, bool) {
	prefix := binary.BigEndian.Uint64(k[:])
	low, high := t.bracket(prefix)
	row := low + sort.Search(high-low, func(i int) bool { return t.prefix(low+i) >= prefix })
	for ; row < len(t)/rowSize && t.prefix(row) == prefix; row++ {
		if found := t[row*rowSize:]; Key(found) == k {
			return found.location(), true
		}
	}
	return location{}, false
}

// bracket narrows the search for a prefix. Keys are hashes, and so evenly spread:
// guessing touches a few pages of the file where halving touches ten.
func (t table) bracket(prefix uint64) (low, high int) {
	const guesses, margin = 3, 8
	rows := len(t) / rowSize
	if rows == 0 {
		return 0, 0
	}
	rowsPerUnit := float64(rows) / (1 << 64)
	row, at := 0, uint64(0)
	for range guesses {
		row = min(max(row+int((float64(prefix)-float64(at))*rowsPerUnit), 0), rows-1)
		at = t.prefix(row)
	}
	if low = row - margin; low <= 0 || t.prefix(low) >= prefix {
		low = 0
	}
	if high = row + margin; high >= rows || t.prefix(high) < prefix {
		high = rows
	}
	return low, high
}

// index is one mapped index file.
type index struct {
	path   string
	mapped []byte
	// bytesByPack returns the room that the rows of each pack take.
	bytesByPack func() map[uint32]int64
}

// openIndex maps a file. One of an impossible size is left empty, and not intact.
func openIndex(path string) (*index, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	x := &index{path: path}
	x.bytesByPack = sync.OnceValue(func() map[uint32]int64 {
		bytes := map[uint32]int64{}
		for row := x.rows(); len(row) > 0; row = row[rowSize:] {
			bytes[row.location().pack] += int64(rowSize)
		}
		return bytes
	})
	if info.Size()%int64(rowSize) == crcSize {
		x.mapped, err = syscall.Mmap(int(f.Fd()), 0, int(info.Size()), syscall.PROT_READ, syscall.MAP_SHARED)
		if err != nil {
			return nil, &os.PathError{Op: "map", Path: path, Err: err}
		}
	}
	return x, nil
}

func (x *index) rows() table { return x.mapped[:max(len(x.mapped)-crcSize, 0)] }

func (x *index) intact() bool {
	return x.mapped != nil && crc32.Checksum(x.rows(), castagnoli) == le.Uint32(x.mapped[len(x.rows()):])
}

func (x *index) close() {
	if x.mapped != nil {
		_ = syscall.Munmap(x.mapped)
	}
}

// writeIndex merges tables, newest first, into a file. Each key keeps its newest
// usable row.
func (s *Store) writeIndex(path string, tables []table) (*index, error) {
	usable := func(at location) bool {
		s.mu.RLock()
		defer s.mu.RUnlock()
		return s.usable(at)
	}
	f, err := durable.Create(path, filePerm)
	if err != nil {
		return nil, err
	}
	defer f.Discard()
	sum := crc32.New(castagnoli)
	w := bufio.NewWriterSize(io.MultiWriter(f, sum), len(batch{}))
	var last []byte
	for {
		var least *table
		for i, t := range tables {
			if len(t) > 0 && (least == nil || bytes.Compare(t.key(), least.key()) < 0) {
				least = &tables[i]
			}
		}
		if least == nil {
			break
		}
		if !bytes.Equal(least.key(), last) && usable(least.location()) {
			last = least.key()
			_, _ = w.Write((*least)[:rowSize]) // Flush reports the error
		}
		*least = (*least)[rowSize:]
	}
	if err := w.Flush(); err != nil {
		return nil, err
	}
	if _, err := f.Write(le.AppendUint32(nil, sum.Sum32())); err != nil {
		return nil, err
	}
	if err := f.Commit(); err != nil {
		return nil, err
	}
	return openIndex(path)
}
