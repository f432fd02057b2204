package filecodec

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"

	"github.com/deltafs/deltafs/internal/compress/native"
)

const (
	// sampleSize is how much of a file [Recipe.Explains] compresses again.
	sampleSize = 64 << 10
	// maxSampleContent ends that early, since so little can expand to gigabytes.
	maxSampleContent = 128 << 20
)

// Recipe is a compression and the settings that decide its output.
type Recipe struct {
	Kind  Kind
	Level int
	// Command asks for what the xz and zstd commands do and createrepo_c does not:
	// CRC-64 for xz; a checksum, the content's size and a worker thread for zstd.
	Command bool
}

// Recipes returns the settings that common tools use, createrepo_c's first.
func Recipes(kind Kind) []Recipe {
	switch kind {
	case Gzip:
		return []Recipe{{Gzip, 6, false}, {Gzip, 9, false}, {Gzip, 1, false}}
	case XZ:
		return []Recipe{{XZ, 5, false}, {XZ, 6, true}, {XZ, 6, false}}
	case Bzip2:
		return []Recipe{{Bzip2, 5, false}, {Bzip2, 9, false}}
	case Zstd:
		return []Recipe{{Zstd, 10, false}, {Zstd, 9, false}, {Zstd, 3, false}, {Zstd, 3, true}, {Zstd, 10, true}, {Zstd, 19, true}}
	}
	return []Recipe{{Kind: Plain}}
}

// Available returns an error matching native.ErrUnavailable when the recipe's
// library cannot be loaded.
func (r Recipe) Available() error {
	if library := libraries[r.Kind]; library != nil {
		return library.Load()
	}
	return nil
}

// NewWriter compresses into w with the system's library. Size is the length of the
// content, or 0 if unknown. The caller must call Close, which leaves w open.
func (r Recipe) NewWriter(w io.Writer, size int64) (io.WriteCloser, error) {
	if err := r.Available(); err != nil {
		return nil, err
	}
	if libraries[r.Kind] == nil {
		return nopCloser{w}, nil
	}
	return newNativeWriter(w, r, size)
}

// Explains reports whether the recipe, with this system's library, gives the
// leading bytes of a compressed file whose content has the given size.
func (r Recipe) Explains(file io.ReaderAt, size int64) bool {
	content, err := NewReader(io.NewSectionReader(file, 0, math.MaxInt64), maxSampleContent)
	if err != nil {
		return false
	}
	defer content.Close()
	if content.Kind() != r.Kind || r.Kind == Zstd && hasZstdChecksum(file) != r.Command {
		return false
	}
	sample := &comparer{want: bufio.NewReader(io.NewSectionReader(file, 0, math.MaxInt64))}
	w, err := r.NewWriter(sample, size)
	if err != nil {
		return false
	}
	_, err = io.Copy(w, content)
	err = errors.Join(err, w.Close())
	return err == nil || errors.Is(err, errSampleMatches)
}

// hasZstdChecksum reads the frame's header. A worker thread takes in megabytes
// before its first output, which this spares.
func hasZstdChecksum(file io.ReaderAt) bool {
	const descriptorOffset, checksumFlag = 4, 1 << 2
	var descriptor [1]byte
	_, err := file.ReadAt(descriptor[:], descriptorOffset)
	return err == nil && descriptor[0]&checksumFlag != 0
}

var errSampleMatches = errors.New("the sample matches")

// comparer fails at the first difference, and with errSampleMatches once it has
// seen enough.
type comparer struct {
	want    *bufio.Reader
	matched int
}

func (c *comparer) Write(p []byte) (int, error) {
	want := make([]byte, len(p))
	if _, err := io.ReadFull(c.want, want); err != nil || !bytes.Equal(p, want) {
		return 0, errors.New("the sample differs")
	}
	if c.matched += len(p); c.matched >= sampleSize {
		return len(p), errSampleMatches
	}
	return len(p), nil
}

// NewWriter compresses into w as createrepo_c does. Without the system's library
// it uses a Go encoder, whose output differs; there is none for bzip2. The caller
// must call Close, which leaves w open.
func NewWriter(w io.Writer, kind Kind) (io.WriteCloser, error) {
	writer, err := Recipes(kind)[0].NewWriter(w, 0)
	if !errors.Is(err, native.ErrUnavailable) {
		return writer, err
	}
	switch kind {
	case Gzip:
		return gzip.NewWriter(w), nil
	case XZ:
		return xz.NewWriter(w)
	case Zstd:
		return zstd.NewWriter(w, zstd.WithEncoderConcurrency(1), zstd.WithZeroFrames(true))
	}
	return nil, fmt.Errorf("writing %s data: %w", kind, err)
}

// Compress returns data as [NewWriter] compresses it.
func Compress(data []byte, kind Kind) ([]byte, error) {
	var out bytes.Buffer
	w, err := NewWriter(&out, kind)
	if err != nil {
		return nil, err
	}
	_, err = w.Write(data)
	err = errors.Join(err, w.Close())
	return out.Bytes(), err
}

type nopCloser struct{ io.Writer }

func (nopCloser) Close() error { return nil }
