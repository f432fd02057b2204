// Package blockcodec compresses and decompresses single blocks as SquashFS stores them, and
// raw [LZMA2] streams.
//
// Decoding needs only Go, and uses a system library where that is faster. Encoding
// gives the bytes that mksquashfs gives, which except for plain LZ4 takes the
// library that mksquashfs uses. Everything is safe for concurrent use.
package blockcodec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"unsafe"

	"github.com/klauspost/compress/zlib"
	"github.com/ulikunitz/xz"

	"github.com/deltafs/deltafs/internal/compress/native"
)

var (
	// ErrUnavailable marks an encoder whose system library is missing.
	ErrUnavailable = native.ErrUnavailable
	// ErrCorrupt marks a block that does not decode, or not into the space given.
	ErrCorrupt = errors.New("damaged compressed block")
)

// Kind is a compressor, numbered as in a SquashFS superblock.
type Kind uint16

// The compressors of SquashFS 4.0.
const (
	Gzip Kind = 1 + iota
	LZMA
	LZO
	XZ
	LZ4
	Zstd
)

// codecs is indexed by Kind. Nothing encodes LZMA.
var codecs = [...]struct {
	name   string
	decode func(dst, src []byte) (int, error)
	encode func(s Settings, dst, src []byte) (int, error)
}{
	Gzip: {"gzip", decodeGzip, encodeGzip},
	LZMA: {"lzma", decodeLZMA, nil},
	LZO:  {"lzo", decodeLZO, encodeLZO},
	XZ:   {"xz", decodeXZ, encodeXZ},
	LZ4:  {"lz4", decodeLZ4, encodeLZ4},
	Zstd: {"zstd", decodeZstd, encodeZstd},
}

// Known reports whether k is one of the constants.
func (k Kind) Known() bool { return k >= Gzip && k <= Zstd }

func (k Kind) String() string {
	if !k.Known() {
		return fmt.Sprintf("compressor %d", uint16(k))
	}
	return codecs[k].name
}

// Settings is everything that decides the bytes of a compressed block.
type Settings struct {
	Kind Kind
	// Level is 1 to 9 for gzip and LZO1X-999, and 1 to 22 for zstd. For LZ4, 0 is
	// the fast compressor and 1 to 12 is LZ4HC.
	Level int
	// Algorithm chooses among the LZO compressors.
	Algorithm LZOAlgorithm
	// Optimize adds a pass of lzo1x_optimize, as mksquashfs always does.
	Optimize bool
	// Window is gzip's window size in bits.
	Window int
	// Dictionary is xz's dictionary size in bytes.
	Dictionary int
	// Variants has a bit for each gzip strategy or xz branch filter to try, numbered
	// as in SquashFS's compressor options. The shortest result wins.
	Variants uint32
}

// LZ4HCLevel is the level of mksquashfs -Xhc, and LZ4HCDefaultLevel that of liblz4.
const (
	LZ4HCLevel        = 12
	LZ4HCDefaultLevel = 9
)

// Defaults returns the settings that mksquashfs uses when given no options.
func Defaults(kind Kind, blockSize int) Settings {
	switch kind {
	case Gzip:
		return Settings{Kind: kind, Level: 9, Window: 15}
	case LZO:
		return Settings{Kind: kind, Level: 8, Optimize: true}
	case XZ:
		return Settings{Kind: kind, Dictionary: blockSize}
	case Zstd:
		return Settings{Kind: kind, Level: 15}
	}
	return Settings{Kind: kind}
}

// Decode decompresses src into dst and returns the length, which is at most len(dst).
// Its errors match [ErrCorrupt].
func Decode(kind Kind, dst, src []byte) (n int, err error) {
	switch {
	case len(src) == 0 || len(dst) == 0:
		err = errors.New("it is empty")
	case kind.Known():
		n, err = codecs[kind].decode(dst, src)
	default:
		err = errors.New("the compressor is unknown")
	}
	if err != nil {
		// The cause is only quoted: a decoder's io.EOF must not pass for the end of a file.
		return 0, fmt.Errorf("%w (%v: %s)", ErrCorrupt, kind, err.Error())
	}
	return n, nil
}

// Available returns nil when [Settings.Encode] can work. Otherwise the settings are
// out of range, or the error matches [ErrUnavailable].
func (s Settings) Available() error {
	switch {
	case s.Kind == Gzip && between(s.Level, 1, 9) && between(s.Window, 8, 15) && s.Variants < 1<<gzipStrategies:
		return native.Zlib.Load()
	case s.Kind == LZO && s.Algorithm <= LZO1X115 && (s.Algorithm != LZO1X999 || between(s.Level, 1, 9)):
		return liblzo.Load()
	case s.Kind == XZ && between(s.Dictionary, 4096, maxBlock) && s.Variants < 1<<xzFilters:
		return liblzma.Load()
	case s.Kind == LZ4 && s.Level == 0:
		return nil
	case s.Kind == LZ4 && between(s.Level, 1, LZ4HCLevel):
		return liblz4.Load()
	case s.Kind == Zstd && between(s.Level, 1, 22):
		return libzstd.Load()
	case s.Kind == LZMA || !s.Kind.Known():
		return fmt.Errorf("deltafs cannot compress with %v", s.Kind)
	}
	return fmt.Errorf("the image's level or options for %v are out of range", s.Kind)
}

// Encode appends to dst the compressed form of src, exactly as mksquashfs makes it.
// The result may be longer than src; SquashFS then stores src itself.
func (s Settings) Encode(dst, src []byte) ([]byte, error) {
	if err := s.Available(); err != nil {
		return dst, err
	}
	if len(src) == 0 {
		return dst, errors.New("cannot compress an empty block")
	}
	// No compressor expands more than LZO, which also takes no output bound.
	bound := len(src) + len(src)/8 + 256
	dst = slices.Grow(dst, bound)
	n, err := codecs[s.Kind].encode(s, dst[len(dst):len(dst)+bound], src)
	if err != nil {
		return dst, fmt.Errorf("compress with %v: %w", s.Kind, err)
	}
	return dst[:len(dst)+n], nil
}

// EncodeAnyhow is Encode, except that without their library gzip, xz and zstd blocks
// come from Go encoders. Those are valid, but are not the bytes of mksquashfs.
func (s Settings) EncodeAnyhow(dst, src []byte) ([]byte, error) {
	out, err := s.Encode(dst, src)
	if !errors.Is(err, ErrUnavailable) {
		return out, err
	}
	var w io.WriteCloser
	stream := bytes.NewBuffer(dst)
	switch s.Kind {
	case Gzip:
		w, err = zlib.NewWriterLevel(stream, s.Level)
	case XZ:
		w, err = xz.WriterConfig{DictCap: s.Dictionary, CheckSum: xz.CRC32}.NewWriter(stream)
	case Zstd:
		return zstdEncoder().EncodeAll(src, dst), nil
	}
	if err != nil {
		return dst, err
	}
	_, err = w.Write(src)
	err = errors.Join(err, w.Close())
	return stream.Bytes(), err
}

// shortest runs encode for each bit of variants and leaves the first shortest result in dst.
func shortest(dst []byte, variants uint32, encode func(dst []byte, variant int) (int, error)) (int, error) {
	best, out := 0, dst
	for variant := 0; variants>>variant != 0; variant++ {
		if variants>>variant&1 == 0 {
			continue
		}
		if best > 0 && &out[0] == &dst[0] {
			out = make([]byte, len(dst))
		}
		n, err := encode(out, variant)
		if err != nil {
			return 0, err
		}
		if best == 0 || n < best {
			best = copy(dst, out[:n])
		}
	}
	return best, nil
}

func between(value, low, high int) bool { return low <= value && value <= high }

func start(b []byte) unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(b)) }

// status turns a C library's int result, where 0 is success, into an error.
func status(result uintptr) error {
	if code := int32(result); code != 0 {
		return fmt.Errorf("library error %d", code)
	}
	return nil
}
