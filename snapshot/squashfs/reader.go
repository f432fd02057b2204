package squashfs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/internal/base/lru"
	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	dataCacheBytes     = 16 << 20
	metadataCacheBytes = 16 << 20
	indexCacheBytes    = 8 << 20 // For each of the caches that stay nearly empty on ordinary trees.
)

// Reader is an open image. It is safe for concurrent use and needs no closing.
// A [snapshot.Node] is the position of an inode.
type Reader struct {
	source io.ReaderAt
	// place is the part of source that the image has. All other offsets count from its start.
	place  byterange.Range
	sb     superblock
	header Header

	ids       []uint32
	idTable   table
	fragments table
	xattrIDs  table
	xattrData int64

	metadata    *lru.Cache[int64, metadataBlock]
	data        *lru.Cache[storedBlock, plainBlock]
	checkpoints *lru.Cache[snapshot.Node, []checkpoint]
	buffers     sync.Pool // Of *[]byte, each as long as any block.
	ahead       readAhead
	// glanced has the offsets of some fragments that were read once, and not kept.
	glanced [64]atomic.Int64
}

var _ interface {
	snapshot.Snapshot
	snapshot.Comparer
	snapshot.HoleFinder
} = (*Reader)(nil)

// PartialSource is a source that fetches what it lacks. Neither comparing files nor
// reading ahead from one file to the next makes it fetch.
type PartialSource interface {
	// Has reports whether a range can be read without fetching.
	Has(off, length int64) bool
}

// Open reads an image's superblock, its small lookup tables and its root inode.
// Reading in order starts reads of source that may outlast the call.
func Open(source io.ReaderAt, size int64) (*Reader, error) {
	return OpenAt(source, byterange.Range{Length: size})
}

// OpenAt is [Open] for an image that is only part of source.
func OpenAt(source io.ReaderAt, place byterange.Range) (*Reader, error) {
	r := &Reader{
		source:      source,
		place:       place,
		metadata:    lru.New[int64](metadataCacheBytes, func(b metadataBlock) int { return cap(b.data) }),
		checkpoints: lru.New[snapshot.Node](indexCacheBytes, func(c []checkpoint) int { return cap(c) * checkpointSize }),
	}
	r.ahead.init()
	r.data = lru.NewRecycling[storedBlock](dataCacheBytes, func(b plainBlock) int { return cap(b.data) }, r.recycle)
	head := make([]byte, max(0, min(place.Length, HeaderSize)))
	err := r.readFull(head, 0)
	if err != nil {
		return nil, err
	}
	if r.sb, r.header, err = parseSuperblock(head, place.Length); err != nil {
		return nil, err
	}
	r.buffers.New = func() any { return new(make([]byte, max(r.header.BlockSize, metadataSize+2))) }
	if err := r.openTables(); err != nil {
		return nil, err
	}
	if _, err := r.inodeOfType(r.Root(), snapshot.TypeDir); err != nil {
		return nil, fmt.Errorf("root directory: %w", err)
	}
	return r, nil
}

// Header returns the image's geometry and compressor settings.
func (r *Reader) Header() Header { return r.header }

// Root returns the top directory.
func (r *Reader) Root() snapshot.Node { return snapshot.Node(r.sb.Root) }

// Totals returns the figures of the superblock.
func (r *Reader) Totals() snapshot.Totals {
	totals := snapshot.Totals{Nodes: int64(r.sb.Inodes), Bytes: r.sb.BytesUsed}
	if r.sb.XattrIndex == noTable {
		totals.Xattrs = snapshot.XattrsAbsent
	}
	return totals
}

// DropCaches releases the blocks that the reader holds in memory. It stays usable.
func (r *Reader) DropCaches() {
	r.metadata.Clear()
	r.data.Clear()
	r.checkpoints.Clear()
	r.ahead.order.Clear()
}

// has reports whether the bytes from start to end can be read without fetching.
func (r *Reader) has(start, end int64) bool {
	partial, ok := r.source.(PartialSource)
	return !ok || partial.Has(r.place.Offset+start, end-start)
}

func (r *Reader) readFull(p []byte, off int64) error {
	if off < 0 || off > r.place.Length-int64(len(p)) {
		return corrupt("offset %d lies outside it", off)
	}
	if len(p) == 0 {
		return nil
	}
	n, err := r.source.ReadAt(p, r.place.Offset+off)
	switch {
	case n == len(p):
		return nil
	case err == nil || err == io.EOF: // A wrapped EOF is the source's own failure.
		return corrupt("it is truncated at byte %d", off+int64(n))
	case errors.Is(err, io.EOF):
		// Left wrapped, it could pass for the end of the file being read.
		return fmt.Errorf("read image at byte %d: %s", off, err.Error())
	}
	return fmt.Errorf("read image at byte %d: %w", off, err)
}

// plainBlock is the content of a stored block.
type plainBlock struct {
	data []byte
	// buffer is the pooled memory that data lies in, or nil.
	buffer *[]byte
}

func (r *Reader) recycle(b plainBlock) {
	if b.buffer != nil {
		r.buffers.Put(b.buffer)
	}
}

// load reads a block whose content may be up to limit bytes long. One that fills most
// of a buffer stays in it, since fresh memory costs about as much as decompressing.
func (r *Reader) load(b storedBlock, limit int) (plainBlock, error) {
	if b.length() == 0 || b.length() > limit {
		return plainBlock{}, corrupt("the block at byte %d claims %d bytes", b.offset, b.length())
	}
	buffer := r.buffers.Get().(*[]byte)
	n, err := r.unpack(b, (*buffer)[:limit])
	if err == nil && n > len(*buffer)/2 {
		return plainBlock{(*buffer)[:n], buffer}, nil
	}
	defer r.buffers.Put(buffer)
	return plainBlock{data: bytes.Clone((*buffer)[:n])}, err
}

func (r *Reader) unpack(b storedBlock, plain []byte) (int, error) {
	if !b.compressed() {
		return b.length(), r.readFull(plain[:b.length()], b.offset)
	}
	packed := r.buffers.Get().(*[]byte)
	defer r.buffers.Put(packed)
	if err := r.readFull((*packed)[:b.length()], b.offset); err != nil {
		return 0, err
	}
	n, err := blockcodec.Decode(r.sb.Compressor, plain, (*packed)[:b.length()])
	if err != nil {
		return 0, corrupt("at byte %d: %w", b.offset, err)
	}
	return n, nil
}

// storedBlock locates a block by its offset and a data block's size word.
type storedBlock struct {
	offset int64
	word   uint32
}

func (b storedBlock) length() int      { return int(b.word &^ dataStored) }
func (b storedBlock) end() int64       { return b.offset + int64(b.length()) }
func (b storedBlock) compressed() bool { return b.word&dataStored == 0 }
