// Package squashfs reads and writes SquashFS 4.0 images.
//
// A [Reader] is a snapshot over an io.ReaderAt. It reads what it is asked for and
// little else, so the image may be a file that is fetched on demand. It also tells
// where blocks lie, for the formats that update images. Images are untrusted: damage
// gives an error matching [ErrCorrupt], and errors of the source stay wrapped.
package squashfs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"structs"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

var (
	// ErrNotSquashFS marks a file that is something else.
	ErrNotSquashFS = errors.New("not a SquashFS image")
	// ErrCorrupt marks an image that is damaged, truncated or past a limit.
	ErrCorrupt = errors.New("damaged SquashFS image")
)

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrCorrupt, fmt.Errorf(format, args...))
}

var le = binary.LittleEndian

// Magic begins every image.
const Magic = "hsqs"

// HasMagic reports whether r begins as an image does.
func HasMagic(r io.ReaderAt) bool {
	head := make([]byte, len(Magic))
	n, _ := r.ReadAt(head, 0)
	return string(head[:n]) == Magic
}

const (
	superblockSize = 96
	minBlockLog    = 12
	maxBlockLog    = 20

	metadataSize   = 8192    // A metadata block's greatest length.
	metadataStored = 1 << 15 // In a metadata block's header: not compressed.
	dataStored     = 1 << 24 // In a data block's size word: not compressed.

	noTable    = -1
	noFragment = 1<<32 - 1
	noXattrs   = 1<<32 - 1

	flagDuplicates = 0x40
	flagNoXattrs   = 0x200
	flagOptions    = 0x400
)

// Limits, far above real use.
const (
	maxNameLength  = 256
	maxLinkLength  = 4096
	maxDirEntries  = 1 << 22
	maxListingSize = 128 << 20
	maxFileBlocks  = 1 << 26
	maxImageBlocks = 1 << 23
	maxXattrValue  = 1 << 16
	maxXattrBytes  = 1 << 20
)

type superblock struct {
	_            structs.HostLayout
	Magic        [4]byte
	Inodes       uint32
	Mtime        uint32
	BlockSize    uint32
	Fragments    uint32
	Compressor   blockcodec.Kind
	BlockLog     uint16
	Flags        uint16
	IDs          uint16
	Major, Minor uint16
	Root         uint64
	BytesUsed    int64
	// The inode and directory tables start at these offsets. For the others, they
	// locate an index that follows the table's blocks.
	IDIndex        int64
	XattrIndex     int64
	InodeTable     int64
	DirectoryTable int64
	FragmentIndex  int64
	ExportIndex    int64
}

// Header is what the start of an image tells.
type Header struct {
	BlockSize int
	// Compression holds the settings of data and fragment blocks.
	Compression blockcodec.Settings
	// DataStart and TablesStart bound the data and fragment blocks. All metadata
	// lies from TablesStart to BytesUsed, and only padding follows.
	DataStart, TablesStart, BytesUsed int64
}

// HeaderSize is how much of an image [ParseHeader] may need.
const HeaderSize = superblockSize + 2 + 8

// ParseHeader reads the first [HeaderSize] bytes of an image of the given size.
func ParseHeader(head []byte, size int64) (Header, error) {
	_, header, err := parseSuperblock(head, size)
	return header, err
}

// MetadataCompression returns the settings of metadata blocks.
func (h Header) MetadataCompression() blockcodec.Settings {
	s := h.Compression
	s.Variants = 0
	if s.Kind == blockcodec.XZ {
		s.Dictionary = metadataSize
	}
	return s
}

func parseSuperblock(head []byte, size int64) (sb superblock, header Header, err error) {
	if len(head) < len(Magic) || string(head[:len(Magic)]) != Magic {
		return sb, header, ErrNotSquashFS
	}
	if len(head) < HeaderSize {
		return sb, header, corrupt("it is truncated to %d bytes", len(head))
	}
	if _, err := binary.Decode(head, le, &sb); err != nil {
		return sb, header, err
	}
	if err := sb.check(size); err != nil {
		return sb, header, err
	}
	header = Header{
		BlockSize:   int(sb.BlockSize),
		Compression: blockcodec.Defaults(sb.Compressor, int(sb.BlockSize)),
		DataStart:   superblockSize, TablesStart: sb.InodeTable, BytesUsed: sb.BytesUsed,
	}
	if sb.Flags&flagOptions != 0 {
		word := le.Uint16(head[superblockSize:])
		header.DataStart += 2 + int64(word&^metadataStored)
		if word&metadataStored != 0 {
			parseOptions(&header.Compression, head[superblockSize+2:])
		}
	}
	if header.DataStart > header.TablesStart {
		return sb, header, corrupt("the compressor options overlap the tables")
	}
	return sb, header, nil
}

func (sb *superblock) check(size int64) error {
	switch {
	case sb.Major != 4 || sb.Minor != 0:
		return fmt.Errorf("SquashFS version %d.%d is not supported, only 4.0", sb.Major, sb.Minor)
	case !sb.Compressor.Known():
		return corrupt("%v is unknown", sb.Compressor)
	case sb.BlockLog < minBlockLog || sb.BlockLog > maxBlockLog || sb.BlockSize != 1<<sb.BlockLog:
		return corrupt("the block size %d is invalid", sb.BlockSize)
	case sb.BytesUsed > size:
		return corrupt("it is truncated to %d of %d bytes", size, sb.BytesUsed)
	case sb.InodeTable < superblockSize || sb.DirectoryTable <= sb.InodeTable || sb.DirectoryTable > sb.BytesUsed:
		return corrupt("its tables are out of order")
	}
	return nil
}

// lzoAlgorithms lists the algorithms by their number in the compressor options.
var lzoAlgorithms = []blockcodec.LZOAlgorithm{blockcodec.LZO1X1, blockcodec.LZO1X111, blockcodec.LZO1X112, blockcodec.LZO1X115, blockcodec.LZO1X999}

// parseOptions accepts anything, since decoding needs no options and encoding checks them.
func parseOptions(s *blockcodec.Settings, options []byte) {
	first, second := le.Uint32(options), le.Uint32(options[4:])
	switch s.Kind {
	case blockcodec.Gzip:
		s.Level, s.Window, s.Variants = int(first), int(second&0xffff), second>>16
	case blockcodec.LZO:
		s.Algorithm, s.Level = lzoAlgorithms[min(first, uint32(len(lzoAlgorithms)-1))], int(second)
	case blockcodec.XZ:
		s.Dictionary, s.Variants = int(first), second
	case blockcodec.LZ4:
		s.Level = int(second&1) * blockcodec.LZ4HCLevel
	case blockcodec.Zstd:
		s.Level = int(first)
	}
}
