package publisher

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io"
	"math/bits"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

const (
	memoCache = "deltapack"
	// memoVersion starts each checksum, so that records of another form count as damaged.
	memoVersion = 3
)

// memo is a local file that says what the files of a directory held when it was last
// published. A record counts only while the file's stamp is the same and the mirror has
// its objects. It has a byte for its length, the file's ID and stamp, its content and a checksum.
type memo struct {
	job    *publish.Job
	held   stock
	digest *digester
	// old has the records of the last publication. Most files come in their order, so in
	// stays after the last one found.
	old *io.SectionReader
	in  *bufio.Reader
	// index has the ID of each in its upper half, and its offset in the lower.
	index  []uint64
	next   io.Writer
	save   func()
	record []byte
}

// appendKey appends what a record starts with. Its ID stands for the device and the inode.
func appendKey(b []byte, stamp dirtree.Stamp) []byte {
	id := stamp.Inode ^ bits.Reverse64(stamp.Device)
	b = binary.LittleEndian.AppendUint32(b, uint32(id^id>>32))
	return object.AppendNumbers(b, stamp.Device, stamp.Inode, uint64(stamp.Size), uint64(stamp.Mtime), uint64(stamp.Ctime))
}

func loadMemo(job *publish.Job, held stock, digest *digester) *memo {
	const usualRecordSize = 64
	m := &memo{job: job, held: held, digest: digest, old: job.OpenCache(memoCache)}
	m.next, m.save = job.CreateCache(memoCache)
	m.in, m.index = bufio.NewReaderSize(m.old, 16<<10), make([]uint64, 0, m.old.Size()/usualRecordSize)
	for offset, record := 0, m.peek(); record != nil; record = m.peek() {
		m.index = append(m.index, uint64(binary.LittleEndian.Uint32(record))<<32|uint64(offset))
		skipped, _ := m.in.Discard(1 + len(record))
		offset += skipped
	}
	slices.Sort(m.index)
	return m
}

// peek returns the next record without its length, or nil.
func (m *memo) peek() []byte {
	if length, err := m.in.Peek(1); err == nil && length[0] >= 2*crc32.Size {
		if record, err := m.in.Peek(1 + int(length[0])); err == nil {
			return record[1:]
		}
	}
	return nil
}

// find returns the content in the record that starts with a key, or nil.
func (m *memo) find(key []byte) []byte {
	record := m.peek()
	if !bytes.HasPrefix(record, key) {
		id := uint64(binary.LittleEndian.Uint32(key))
		i, _ := slices.BinarySearch(m.index, id<<32)
		for ; !bytes.HasPrefix(record, key); i++ {
			if i == len(m.index) || m.index[i]>>32 != id {
				return nil
			}
			_, _ = m.old.Seek(int64(uint32(m.index[i])), io.SeekStart)
			m.in.Reset(m.old)
			record = m.peek()
		}
	}
	_, _ = m.in.Discard(1 + len(record))
	end := len(record) - crc32.Size
	if end < len(key) || checksum(record[:end]) != binary.LittleEndian.Uint32(record[end:]) {
		return nil
	}
	return record[len(key):end]
}

func checksum(record []byte) uint32 { return crc32.Update(memoVersion, crc32.IEEETable, record) }

// Recall implements [tree.Memo].
func (m *memo) Recall(node snapshot.Node) (content tree.Content, known bool) {
	stamp, lasting := m.job.Stamp(node)
	if !lasting {
		return content, false
	}
	m.record = appendKey(m.record[:0], stamp)
	d := object.NewDecoder(m.find(m.record))
	takeHash := func() (hash object.Hash) {
		copy(hash[:], d.Take(len(hash)))
		return hash
	}
	content.Sparse = d.Int(tree.MaxFileSize)
	known = !d.Failed()
	for _, ref := range []*object.Ref{&content.Ref, &content.Xattrs} {
		if kind := object.Kind(d.Number(uint64(object.Kinds))); kind < object.Kinds && known {
			*ref, known = m.held.find(kind, takeHash(), int(d.Number(object.MaxSize)))
		}
	}
	if known && content.Ref.IsNode() {
		m.digest.files[content.Ref.Hash] = takeHash()
	}
	return content, known && d.End("record") == nil
}

// Remember implements [tree.Memo].
func (m *memo) Remember(node snapshot.Node, content tree.Content) {
	digest := m.digest.endFile(content.Ref)
	stamp, lasting := m.job.Stamp(node)
	if !lasting {
		return
	}
	b := object.AppendNumbers(appendKey(append(m.record[:0], 0), stamp), uint64(content.Sparse))
	for _, ref := range []object.Ref{content.Ref, content.Xattrs} {
		if ref.IsZero() {
			b = append(b, byte(object.Kinds))
		} else {
			b = object.AppendNumbers(append(append(b, byte(ref.Address.Kind())), ref.Hash[:]...), uint64(ref.Size))
		}
	}
	if content.Ref.IsNode() {
		b = append(b, digest[:]...)
	}
	b = binary.LittleEndian.AppendUint32(b, checksum(b[1:]))
	b[0], m.record = byte(len(b)-1), b
	_, _ = m.next.Write(b)
}
