// Package filecodec reads and writes whole gzip, xz, bzip2 and zstd files.
//
// Reading needs only Go, and is bounded. Writing a file again bit for bit needs
// the library that made it and its settings, which a [Recipe] names.
package filecodec

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/mikelolasagasti/xz"
)

// Kind is a compressed file format.
type Kind string

// The kinds that Detect returns.
const (
	Plain Kind = "plain"
	Gzip  Kind = "gzip"
	XZ    Kind = "xz"
	Bzip2 Kind = "bzip2"
	Zstd  Kind = "zstd"
)

const (
	// magicSize is how many leading bytes Detect needs.
	magicSize = 6
	// MaxWindow bounds the memory that a file's header can claim. It admits
	// xz -9 and zstd --long.
	MaxWindow = 128 << 20
	// bufferSize is the unit of reading and writing.
	bufferSize = 64 << 10
)

// ErrTooLarge reports content that is longer than the reader's limit.
var ErrTooLarge = errors.New("content expands past its limit")

var signatures = []struct {
	kind          Kind
	magic, suffix string
}{
	{Gzip, "\x1f\x8b\x08", ".gz"},
	{XZ, "\xfd7zXZ\x00", ".xz"},
	{Bzip2, "BZh", ".bz2"},
	{Zstd, "\x28\xb5\x2f\xfd", ".zst"},
}

// Detect returns the kind of a file that starts with head.
func Detect(head []byte) Kind {
	for _, signature := range signatures {
		if bytes.HasPrefix(head, []byte(signature.magic)) {
			return signature.kind
		}
	}
	return Plain
}

// Suffix returns the usual end of a file name, such as ".gz". Plain has none.
func (k Kind) Suffix() string {
	for _, signature := range signatures {
		if signature.kind == k {
			return signature.suffix
		}
	}
	return ""
}

// KindOfSuffix is the inverse of [Kind.Suffix]. Other suffixes give Plain.
func KindOfSuffix(suffix string) Kind {
	for _, signature := range signatures {
		if signature.suffix == suffix {
			return signature.kind
		}
	}
	return Plain
}

// Reader yields the content of a file.
type Reader struct {
	kind    Kind
	content io.Reader
	release func()
	limit   int64
	left    int64
}

// NewReader decompresses r by its magic bytes; anything else passes through.
// Reading more than limit bytes fails with [ErrTooLarge].
func NewReader(r io.Reader, limit int64) (*Reader, error) {
	buffered := bufio.NewReaderSize(r, bufferSize)
	head, err := buffered.Peek(magicSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	reader := &Reader{kind: Detect(head), release: func() {}, limit: limit, left: limit}
	if err := reader.start(buffered); err != nil {
		return nil, fmt.Errorf("reading %s data: %w", reader.kind, err)
	}
	return reader, nil
}

func (r *Reader) start(source *bufio.Reader) (err error) {
	switch r.kind {
	case Gzip:
		r.content, err = gzip.NewReader(source)
	case XZ:
		r.content, err = xz.NewReader(source, MaxWindow)
	case Bzip2:
		r.content = bzip2.NewReader(source)
	case Zstd:
		r.content, r.release, err = NewZstdReader(source)
	default:
		r.content = source
	}
	return err
}

// Kind returns the compression that was detected.
func (r *Reader) Kind() Kind { return r.kind }

func (r *Reader) Read(p []byte) (int, error) {
	n, err := r.content.Read(p)
	if int64(n) > r.left {
		n, r.left = int(r.left), 0
		return n, fmt.Errorf("%w of %d bytes", ErrTooLarge, r.limit)
	}
	r.left -= int64(n)
	if err != nil && !errors.Is(err, io.EOF) && r.kind != Plain {
		err = fmt.Errorf("reading %s data: %w", r.kind, err)
	}
	return n, err
}

// Close frees the decoder. It leaves the underlying reader open.
func (r *Reader) Close() error {
	r.release()
	r.release = func() {}
	return nil
}

// Decompress returns the content of a file held in memory, under the rules of
// [NewReader].
func Decompress(data []byte, limit int64) ([]byte, error) {
	r, err := NewReader(bytes.NewReader(data), limit)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}
