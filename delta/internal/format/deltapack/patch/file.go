package patch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/bits"

	"github.com/andybalholm/brotli"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// A patch's file has its streams in zstd, or with this first line in Brotli. That knows
// common words, and so takes a tenth less for a little text. It is too slow for much.
const (
	brotliMagic = "deltapack patch 2\n"
	brotliLimit = 1 << 20
)

func (s script) file() ([]byte, error) {
	text, digits := splitDigits(s.literals)
	if len(text)+2*len(digits) > maxStream {
		return nil, ErrTooLarge
	}
	file, compress := []byte(packfile.PatchFile.Magic()), compressZstd
	if len(s.control)+len(text)+len(digits) <= brotliLimit {
		file, compress = []byte(brotliMagic), compressBrotli
	}
	for _, stream := range [][]byte{s.control, text, digits} {
		compressed, err := compress(stream)
		if err != nil {
			return nil, err
		}
		file = object.AppendBytes(file, compressed)
	}
	if len(file) > packfile.MaxPatchSize {
		return nil, ErrTooLarge
	}
	return file, nil
}

func readScript(file []byte) (s script, err error) {
	rest, isBrotli := bytes.CutPrefix(file, []byte(brotliMagic))
	d, decompress := object.NewDecoder(rest), decompressBrotli
	if !isBrotli {
		decompress = decompressZstd
		if d, err = packfile.PatchFile.Open(file); err != nil {
			return s, err
		}
	}
	var text, digits []byte
	for _, stream := range []*[]byte{&s.control, &text, &digits} {
		if *stream, err = decompress(d.Bytes(len(file))); err != nil {
			return s, err
		}
	}
	if err := d.End("patch"); err != nil {
		return s, err
	}
	s.literals, err = joinDigits(text, digits)
	return s, err
}

func compressZstd(plain []byte) ([]byte, error) {
	// The best level is too slow, and takes too much memory, for a large stream.
	const best, quick, bestLimit = 19, 9, 4 << 20
	if len(plain) > bestLimit {
		return object.Compress(nil, plain, quick)
	}
	return object.Compress(nil, plain, best)
}

func decompressZstd(stored []byte) ([]byte, error) { return object.Decompress(nil, stored, maxStream) }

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
