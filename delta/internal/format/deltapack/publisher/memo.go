package publisher

import (
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
)

const (
	memoCache = "deltapack"
	memoMagic = "deltapack publisher's cache 2\n"
)

// memo is a local file that says what the files of a directory held when it was last
// published. An entry counts only while the file's stamp is the same and the mirror has
// its objects.
type memo struct {
	job    *publish.Job
	held   stock
	digest *digester
	// old and next are the entries of the last publication and of this one. rest has, for
	// a file, how many bytes of old are left at its entry.
	old, next []byte
	rest      map[fileID]int
	// following is the same count for the entry after the last one found. Most files come in the old order.
	following int
}

// fileID stands for a device and an inode. Two files that share one are merely read again.
type fileID uint64

func idOf(stamp dirtree.Stamp) fileID { return fileID(stamp.Inode ^ bits.Reverse64(stamp.Device)) }

func decodeEntry(d *object.Decoder) (stamp dirtree.Stamp, content []byte) {
	stamp = dirtree.Stamp{Device: d.Number(math.MaxUint64), Inode: d.Number(math.MaxUint64), Size: d.Signed(), Mtime: d.Signed(), Ctime: d.Signed()}
	return stamp, d.Bytes(d.Len())
}

func loadMemo(job *publish.Job, held stock, digest *digester) *memo {
	m, data := &memo{job: job, held: held, digest: digest}, job.ReadCache(memoCache)
	body := object.Unseal(memoMagic, data)
	const usualEntrySize = 60
	m.old = body.Take(body.Len())
	m.rest = make(map[fileID]int, len(m.old)/usualEntrySize)
	for d := object.NewDecoder(m.old); d.Len() > 0; {
		rest := d.Len()
		stamp, _ := decodeEntry(&d)
		m.rest[idOf(stamp)] = rest
	}
	m.next = make([]byte, 0, len(data)+len(data)/16)
	return m
}

// Recall implements [tree.Memo].
func (m *memo) Recall(node snapshot.Node) (content tree.Content, known bool) {
	stamp, lasting := m.job.Stamp(node)
	if !lasting {
		return content, false
	}
	entry, known := m.entryAt(m.following, stamp)
	if !known {
		entry, known = m.entryAt(m.rest[idOf(stamp)], stamp)
	}
	d := object.NewDecoder(entry)
	takeHash := func() (hash object.Hash) {
		copy(hash[:], d.Take(len(hash)))
		return hash
	}
	content.Sparse = d.Int(tree.MaxFileSize)
	for _, ref := range []*object.Ref{&content.Ref, &content.Xattrs} {
		if kind := object.Kind(d.Number(uint64(object.Kinds))); kind < object.Kinds && known {
			*ref, known = m.held.find(kind, takeHash())
		}
	}
	if known && content.Ref.IsNode() {
		m.digest.files[content.Ref.Hash] = takeHash()
	}
	return content, known && d.End("entry") == nil
}

// entryAt returns the entry at which so many bytes are left, if it has that stamp.
func (m *memo) entryAt(rest int, stamp dirtree.Stamp) (entry []byte, found bool) {
	d := object.NewDecoder(m.old[len(m.old)-rest:])
	recorded, entry := decodeEntry(&d)
	if recorded != stamp {
		return nil, false
	}
	m.following = d.Len()
	return entry, true
}

// Remember implements [tree.Memo].
func (m *memo) Remember(node snapshot.Node, content tree.Content) {
	digest := m.digest.endFile(content.Ref)
	stamp, lasting := m.job.Stamp(node)
	if !lasting {
		return
	}
	m.next = object.AppendNumbers(m.next, stamp.Device, stamp.Inode)
	m.next = binary.AppendVarint(binary.AppendVarint(binary.AppendVarint(m.next, stamp.Size), stamp.Mtime), stamp.Ctime)
	entry := object.AppendNumbers(make([]byte, 0, 128), uint64(content.Sparse))
	for _, ref := range []object.Ref{content.Ref, content.Xattrs} {
		if ref.IsZero() {
			entry = append(entry, byte(object.Kinds))
		} else {
			entry = append(append(entry, byte(ref.Address.Kind())), ref.Hash[:]...)
		}
	}
	if content.Ref.IsNode() {
		entry = append(entry, digest[:]...)
	}
	m.next = object.AppendBytes(m.next, entry)
}

func (m *memo) save() {
	if len(m.next) > 0 {
		m.job.WriteCache(memoCache, object.Seal(memoMagic, m.next))
	}
}
