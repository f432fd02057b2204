package patch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/bits"

	"github.com/andybalholm/brotli"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// Brotli knows common words, and so takes a tenth less for a little text. It is too slow for much.
const brotliLimit = 1 << 20

// compressBrotli returns the length of plain, and then plain as one Brotli stream.
func compressBrotli(plain []byte) ([]byte, error) {
	const leastWindowBits = 16
	out := bytes.NewBuffer(binary.AppendUvarint(nil, uint64(len(plain))))
	if len(plain) == 0 {
		return out.Bytes(), nil
	}
	w := brotli.NewWriterOptions(out, brotli.WriterOptions{Quality: brotli.BestCompression, LGWin: max(bits.Len(uint(len(plain))), leastWindowBits)})
	_, err := w.Write(plain)
	err = errors.Join(err, w.Close())
	return out.Bytes(), err
}

func decompressBrotli(stored []byte) ([]byte, error) {
	size, header := binary.Uvarint(stored)
	if header <= 0 || size > brotliLimit {
		return nil, object.Invalid("compressed data claims more than %d bytes", brotliLimit)
	}
	if size == 0 && len(stored) == header {
		return nil, nil
	}
	plain, err := io.ReadAll(io.LimitReader(brotli.NewReader(bytes.NewReader(stored[header:])), int64(size)+1))
	if err != nil || len(plain) != int(size) {
		return nil, object.Invalid("compressed data is damaged")
	}
	return plain, nil
}
