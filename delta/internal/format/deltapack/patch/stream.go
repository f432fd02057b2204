package patch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/bits"

	"github.com/andybalholm/brotli"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/internal/base/offheap"
	"github.com/deltafs/deltafs/internal/compress/blockcodec"
)

// The ways in which a stream is stored, by its first byte.
const (
	asIs = iota
	inZstd
	inBrotli
	inLZMA2
)

const (
	streamDictionary = 4 << 20
	// Brotli knows common words, and so takes a tenth less for a little text. It is too slow for much.
	brotliLimit = 1 << 20
)

// compressStream returns the shortest form that it finds. Brotli is tried up to a size.
func compressStream(plain []byte, brotliUpTo int) ([]byte, error) {
	const shortest, quickZstd, bestZstd, preset, textProperties = 24, 1, 19, 6, 3
	if len(plain) == 0 {
		return nil, nil
	}
	best := append([]byte{asIs}, plain...)
	if len(plain) < shortest {
		return best, nil
	}
	consider := func(method byte, stored []byte) {
		if 1+len(stored) < len(best) {
			best = append([]byte{method}, stored...)
		}
	}
	stored, err := object.Compress(nil, plain, quickZstd)
	if consider(inZstd, stored); err != nil || len(stored) > len(plain)-len(plain)/64 && len(plain) > 4096 {
		return best, err
	}
	if len(plain) <= min(brotliUpTo, brotliLimit) {
		if stored, err = compressBrotli(plain); err != nil {
			return nil, err
		}
		if consider(inBrotli, stored); len(plain) < 4096 {
			return best, nil
		}
	}
	settings := blockcodec.LZMA2{Preset: preset, Dictionary: uint32(min(max(len(plain), blockcodec.MinDictionary), streamDictionary)), Properties: textProperties}
	if stored, err = settings.Encode(plain); errors.Is(err, blockcodec.ErrUnavailable) {
		stored, err = object.Compress(nil, plain, bestZstd)
		consider(inZstd, stored)
	} else {
		consider(inLZMA2, append(binary.AppendUvarint(nil, uint64(len(plain))), stored...))
	}
	return best, err
}

// compressBrotli returns the length of plain, and then plain as one Brotli stream.
func compressBrotli(plain []byte) ([]byte, error) {
	const leastWindowBits = 16
	out := bytes.NewBuffer(binary.AppendUvarint(nil, uint64(len(plain))))
	w := brotli.NewWriterOptions(out, brotli.WriterOptions{Quality: brotli.BestCompression, LGWin: max(bits.Len(uint(len(plain))), leastWindowBits)})
	_, err := w.Write(plain)
	err = errors.Join(err, w.Close())
	return out.Bytes(), err
}

// decompressStream undoes compressStream. The result may point into stored.
func decompressStream(stored []byte, limit int, memory *offheap.Arena) ([]byte, error) {
	if len(stored) == 0 {
		return nil, nil
	}
	method, stored := stored[0], stored[1:]
	size, header := binary.Uvarint(stored)
	switch method {
	case asIs:
		size, header = uint64(len(stored)), 1
	case inBrotli:
		limit = min(limit, brotliLimit)
	}
	if header <= 0 || size > uint64(limit) {
		return nil, object.Invalid("compressed data claims more than %d bytes", limit)
	}
	switch method {
	case asIs:
		return stored, nil
	case inZstd:
		return object.Decompress(memory.Bytes(int(size)), stored, limit)
	case inBrotli:
		plain, err := io.ReadAll(io.LimitReader(brotli.NewReader(bytes.NewReader(stored[header:])), int64(size)+1))
		if err == nil && len(plain) == int(size) || size == 0 && len(stored) == header {
			return plain, nil
		}
	case inLZMA2:
		plain := memory.Bytes(int(size))
		settings := blockcodec.LZMA2{Dictionary: uint32(min(max(size, blockcodec.MinDictionary), streamDictionary))}
		if n, err := settings.Decode(plain, stored[header:]); err == nil && n == len(plain) {
			return plain, nil
		}
	}
	return nil, object.Invalid("compressed data is damaged")
}
