package squashfs

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math/bits"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	defaultBlockSize = 128 << 10
	writerLZOLevel   = 4
	imageAlignment   = 4096 // A loop device hides a last partial sector.
)

// Options adjusts [Write]. The zero value gives LZ4 and 128 KiB blocks.
type Options struct {
	// Compression uses the settings of mksquashfs, except that LZO is at level 4.
	Compression blockcodec.Kind
	// BlockSize is a power of two from 4 KiB to 1 MiB.
	BlockSize int
	// Previous is an earlier image of the tree, or nil. Its blocks are copied where they
	// hold the same data, once a sample has shown that this compressor gives the same bytes.
	Previous *Reader
	// Warn hears of what SquashFS cannot hold: attributes outside the user, trusted
	// and security namespaces, which are dropped; access control lists, for which the
	// mode is narrowed; and times outside 1970 to 2106, which are clamped.
	Warn func(message string)
}

// ParseCompression returns the compressor of a name that [Write] supports.
func ParseCompression(name string) (blockcodec.Kind, error) {
	for _, kind := range []blockcodec.Kind{blockcodec.LZ4, blockcodec.LZO, blockcodec.Zstd, blockcodec.Gzip, blockcodec.XZ} {
		if kind.String() == name {
			return kind, nil
		}
	}
	return 0, fmt.Errorf("unknown compression %q: choose lz4, lzo, zstd, gzip or xz", name)
}

// Write stores a tree as an image in out, which starts empty, and returns its size.
//
// The same tree gives the same bytes, given the same compression library. Block
// boundaries, inode numbers and fragment numbers follow from hashes of paths, so a
// change to the tree disturbs the image only near that change. Memory grows with the
// number of nodes, not with their content.
func Write(ctx context.Context, out io.WriterAt, source snapshot.Snapshot, options Options) (size int64, err error) {
	w, err := newWriter(ctx, out, source, options)
	if err != nil {
		return 0, err
	}
	root, err := w.readTree()
	if err != nil {
		return 0, err
	}
	leaves := w.plan(root)
	fragments, err := w.writeData(leaves)
	if err != nil {
		return 0, err
	}
	if err := w.writeTables(root, leaves, fragments); err != nil {
		return 0, err
	}
	w.sb.BytesUsed = w.offset
	w.emit(make([]byte, -w.offset&(imageAlignment-1)))
	if w.err != nil {
		return 0, w.err
	}
	return w.offset, binary.Write(io.NewOffsetWriter(out, 0), le, &w.sb)
}

type writer struct {
	ctx    context.Context
	source snapshot.Snapshot
	warn   func(message string)
	sb     superblock
	header Header

	previous previousImage

	out    io.WriterAt
	offset int64
	err    error // The first failure to compress metadata or to write.
}

func newWriter(ctx context.Context, out io.WriterAt, source snapshot.Snapshot, options Options) (*writer, error) {
	kind, blockSize := cmp.Or(options.Compression, blockcodec.LZ4), cmp.Or(options.BlockSize, defaultBlockSize)
	blockLog := bits.TrailingZeros(uint(blockSize))
	if blockSize != 1<<blockLog || blockLog < minBlockLog || blockLog > maxBlockLog {
		return nil, fmt.Errorf("the block size %d is not a power of two from 4 KiB to 1 MiB", blockSize)
	}
	w := &writer{
		ctx: ctx, source: source, warn: options.Warn, out: out, offset: superblockSize,
		header: Header{BlockSize: blockSize, Compression: blockcodec.Defaults(kind, blockSize)},
		sb: superblock{
			Magic: [4]byte([]byte(Magic)), Major: 4, Compressor: kind, BlockSize: uint32(blockSize), BlockLog: uint16(blockLog),
			Flags: flagDuplicates, XattrIndex: noTable, ExportIndex: noTable,
		},
	}
	if w.warn == nil {
		w.warn = func(string) {}
	}
	switch kind {
	case blockcodec.LZ4:
		w.emitOptions(1, 0) // The only format version, and no LZ4HC. The kernel insists on them.
	case blockcodec.LZO:
		w.header.Compression.Level = writerLZOLevel
		w.emitOptions(uint32(len(lzoAlgorithms)-1), writerLZOLevel)
	}
	if p := options.Previous; p != nil && p.header.BlockSize == blockSize && p.header.Compression == w.header.Compression {
		w.previous.Reader = p
	}
	if _, err := w.header.Compression.EncodeAnyhow(nil, []byte{0}); err != nil {
		return nil, fmt.Errorf("cannot write %v images here: %w", kind, err)
	}
	return w, nil
}

func (w *writer) emitOptions(first, second uint32) {
	w.sb.Flags |= flagOptions
	w.emit(le.AppendUint32(le.AppendUint32(le.AppendUint16(nil, metadataStored|8), first), second))
}

// emit appends to the image and returns where p begins.
func (w *writer) emit(p []byte) int64 {
	start := w.offset
	if w.err == nil && len(p) > 0 {
		_, w.err = w.out.WriteAt(p, start)
	}
	w.offset += int64(len(p))
	return start
}

// pack returns a block as it is to be stored: compressed only if that is shorter.
func pack(settings blockcodec.Settings, buffer, plain []byte) (stored []byte, compressed bool, err error) {
	packed, err := settings.EncodeAnyhow(buffer[:0], plain)
	if err != nil || len(packed) >= len(plain) {
		return append(packed[:0], plain...), false, err
	}
	return packed, true, nil
}
