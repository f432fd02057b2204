package iso9660

import (
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

const (
	minZisofsBlockBits = 15
	maxZisofsBlockBits = 20
	// zisofsCacheSize bounds the decompressed blocks that are kept for reads of a part.
	zisofsCacheSize = 8 << 20
)

// zisofs describes a compressed file, which is stored as a header, a pointer to the
// start of each block and to the end, and the blocks.
type zisofs struct {
	size        int64 // Once decompressed.
	headerSize  int64
	pointerSize int64
	blockBits   byte
	flaw        error
}

// parseZisofs reads a ZF or Z2 entry. Version 2 has sizes and pointers of 64 bits.
func parseZisofs(version byte, body []byte) *zisofs {
	z := &zisofs{size: int64(le.Uint32(body[4:])), headerSize: int64(body[2]) * 4, pointerSize: 4, blockBits: body[3]}
	if version == 2 {
		z.size, z.pointerSize = int64(min(le.Uint64(body[4:]), math.MaxInt64)), 8
	}
	switch algorithm := string(body[:2]); {
	case !strings.EqualFold(algorithm, "pz"):
		z.flaw = fmt.Errorf("zisofs files that use the compressor %q are not supported", algorithm)
	case z.blockBits < minZisofsBlockBits || z.blockBits > maxZisofsBlockBits:
		z.flaw = damaged("zisofs blocks cannot have 2^%d bytes", z.blockBits)
	}
	return z
}

// zisofsBlock names a block in the reader's cache.
type zisofsBlock struct {
	file  *inode
	index int64
}

func (r *Reader) readCompressed(in *inode, p []byte, off int64) (n int, err error) {
	for n < len(p) && off < in.Size {
		index := off >> in.zisofs.blockBits
		block, err := r.blocks.Get(zisofsBlock{in, index}, func() ([]byte, error) { return r.volume.decompress(in, index) })
		if err != nil {
			return n, in.fail(err)
		}
		copied := copy(p[n:], block[off-index<<in.zisofs.blockBits:])
		n, off = n+copied, off+int64(copied)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (v *volume) decompress(in *inode, index int64) ([]byte, error) {
	z := in.zisofs
	bad := damaged("its compressed block %d cannot be read", index)
	readStored := func(p []byte, off int64) error {
		_, err := v.readExtents(in.extents, p, off)
		if errors.Is(err, io.EOF) {
			return bad
		}
		return err
	}
	pointers := make([]byte, 2*z.pointerSize)
	if err := readStored(pointers, z.headerSize+index*z.pointerSize); err != nil {
		return nil, err
	}
	start, end := uint64(le.Uint32(pointers)), uint64(le.Uint32(pointers[4:]))
	if z.pointerSize == 8 {
		start, end = le.Uint64(pointers), le.Uint64(pointers[8:])
	}
	blockSize := int64(1) << z.blockBits
	if start > end || end > maxImageSize || end-start > 2*uint64(blockSize) {
		return nil, bad
	}
	block := make([]byte, min(blockSize, z.size-index*blockSize))
	if start == end { // A block of zeros is not stored.
		return block, nil
	}
	stored := make([]byte, end-start)
	if err := readStored(stored, int64(start)); err != nil {
		return nil, err
	}
	if n, err := blockcodec.Decode(blockcodec.Gzip, block, stored); err != nil || n != len(block) {
		return nil, bad
	}
	return block, nil
}
