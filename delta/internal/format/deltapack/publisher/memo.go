package publisher

import (
	"encoding/binary"
	"math"
	"math/bits"
	"os"
	"path/filepath"
	"time"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/filesystem/dirtree"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	memoMagic   = "deltapack publisher's cache 1\n"
	memoDir     = "deltafs-publish"
	maxMemoSize = 4 << 30
	// memoLife is how long the cache of a tree stays once that is no longer published.
	memoLife = 60 * 24 * time.Hour
	// A file that changed within clockTick of the scan could change again and keep its times.
	clockTick = 2 * time.Second
)

// memo is a local file that says what the files of a directory held when it was last
// published. An entry counts only while the file's stamp is the same and the mirror has
// its objects, so losing the file costs only time.
type memo struct {
	path    string
	held    stock
	started time.Time
	tree    *dirtree.Tree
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

func loadMemo(source string, held stock) *memo {
	m := &memo{held: held, started: time.Now()}
	dir, errDir := os.UserCacheDir()
	source, errSource := abspath.Of(source)
	if errDir != nil || errSource != nil {
		return m
	}
	m.path = filepath.Join(dir, memoDir, object.Sum([]byte(source)).String())
	data, _ := bounded.ReadFile(m.path, maxMemoSize)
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

// of returns the memo for a snapshot, or nil if that is not a directory on disk.
func (m *memo) of(snap snapshot.Snapshot) tree.Memo {
	if m.tree, _ = snap.(*dirtree.Tree); m.tree == nil || m.path == "" {
		return nil
	}
	return m
}

// Recall implements [tree.Memo].
func (m *memo) Recall(node snapshot.Node) (content tree.Content, known bool) {
	stamp, lasting := m.tree.Stamp(node)
	entry, found := m.entryAt(m.following, stamp)
	if !found {
		entry, found = m.entryAt(m.rest[idOf(stamp)], stamp)
	}
	d, known := object.NewDecoder(entry), lasting && found
	content.Sparse = d.Int(tree.MaxFileSize)
	for _, ref := range []*object.Ref{&content.Ref, &content.Xattrs} {
		if kind := object.Kind(d.Number(uint64(object.Kinds))); kind < object.Kinds && known {
			var hash object.Hash
			copy(hash[:], d.Take(len(hash)))
			*ref, known = m.held.find(kind, hash)
		}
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
	stamp, lasting := m.tree.Stamp(node)
	if !lasting || stamp.Ctime > m.started.Add(-clockTick).UnixNano() {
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
	m.next = object.AppendBytes(m.next, entry)
}

// save replaces the file, and removes those of trees that have long been left alone.
func (m *memo) save() error {
	if len(m.next) == 0 {
		return nil
	}
	dir := filepath.Dir(m.path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	others, _ := os.ReadDir(dir)
	for _, other := range others {
		if info, err := other.Info(); err == nil && m.started.Sub(info.ModTime()) > memoLife {
			_ = os.Remove(filepath.Join(dir, other.Name()))
		}
	}
	return durable.WriteFile(m.path, object.Seal(memoMagic, m.next), 0o600)
}
