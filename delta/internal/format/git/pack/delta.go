package pack

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
)

var errBadDelta = gitobject.Invalid("a delta is malformed, or does not fit its base")

// readDeltaSizes reads the start of a delta, and returns the size of its result.
func readDeltaSizes(delta *bufio.Reader, baseSize int64) (int64, error) {
	base, baseErr := binary.ReadUvarint(delta)
	size, err := binary.ReadUvarint(delta)
	if baseErr != nil || err != nil || base != uint64(baseSize) || size >= MaxObjectSize {
		return 0, errBadDelta
	}
	return int64(size), nil
}

// applyDelta runs the instructions that follow the sizes. They must make exactly size bytes.
func applyDelta(w io.Writer, size int64, delta *bufio.Reader, base *io.SectionReader, buf []byte) error {
	for {
		op, err := delta.ReadByte()
		if errors.Is(err, io.EOF) && size == 0 {
			return nil
		}
		offset, length := int64(0), int64(op)
		if op&0x80 != 0 {
			offset, length, err = readCopy(op, delta)
		}
		if size -= length; err != nil || length == 0 || size < 0 || op&0x80 != 0 && offset+length > base.Size() {
			return errBadDelta
		}
		for length > 0 {
			part := buf[:min(length, int64(len(buf)))]
			if op&0x80 != 0 {
				_, err = base.ReadAt(part, offset)
			} else if _, err = io.ReadFull(delta, part); err != nil {
				err = errBadDelta
			}
			if err == nil {
				_, err = w.Write(part)
			}
			if err != nil {
				return err
			}
			offset, length = offset+int64(len(part)), length-int64(len(part))
		}
	}
}

// readCopy reads those of the offset's four bytes, and the length's three, for which op has a bit.
func readCopy(op byte, delta *bufio.Reader) (offset, length int64, err error) {
	var fields int64
	for i := 0; i < 7 && err == nil; i++ {
		if op>>i&1 != 0 {
			var b byte
			b, err = delta.ReadByte()
			fields |= int64(b) << (8 * i)
		}
	}
	if offset, length = fields&(1<<32-1), fields>>32; length == 0 {
		length = 1 << 16
	}
	return offset, length, err
}
