package repodata

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

const (
	// MaxFileSize bounds a metadata file, compressed or not.
	MaxFileSize = 16 << 30
	// A file may expand to freeExpansion plus maxRatio times its size.
	freeExpansion = 32 << 20
	maxRatio      = 500
)

// ContentLimit returns what a file of the given size may expand to.
func ContentLimit(size int64) int64 { return min(freeExpansion+maxRatio*size, MaxFileSize) }

// File is one metadata file. Errors from its methods name it.
type File struct {
	Record
	Source Source
	// Wrapped marks a file that lies inside one more layer of compression, which
	// the record describes.
	Wrapped bool
	// Tolerant makes a scan pass over elements that are no packages, and yield
	// packages that lack a checksum or a location. It suits readers, not copiers.
	Tolerant bool
}

// Fail puts the file's name before an error.
func (f File) Fail(err error) error {
	return fmt.Errorf("%s: %w", f.Source.Name(f.Location.Href), err)
}

// Stream is an open file. Its read errors name the file.
type Stream struct {
	// Compression is the last layer that was removed.
	Compression filecodec.Kind
	file        File
	reader      io.Reader
	closers     []io.Closer
}

func (s *Stream) Read(p []byte) (int, error) {
	n, err := s.reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = s.file.Fail(err)
	}
	return n, err
}

// Close frees the decoders and the file.
func (s *Stream) Close() error {
	for _, closer := range s.closers {
		_ = closer.Close()
	}
	return nil
}

// Stored checks the file and returns its bytes as a repository holds them.
func (f File) Stored() (*Stream, error) { return f.open(0) }

// Content checks the file and returns its decompressed bytes.
func (f File) Content() (*Stream, error) { return f.open(1) }

// CopyStored writes what [File.Stored] reads.
func (f File) CopyStored(w io.Writer) error { return f.copy(w, 0) }

// CopyContent writes what [File.Content] reads.
func (f File) CopyContent(w io.Writer) error { return f.copy(w, 1) }

func (f File) copy(w io.Writer, layers int) error {
	stream, err := f.open(layers)
	if err != nil {
		return err
	}
	defer stream.Close()
	_, err = io.Copy(w, stream)
	return err
}

// ReadAll returns the content of a file that is at most limit bytes long.
func (f File) ReadAll(limit Number) ([]byte, error) {
	f.OpenSize = min(cmp.Or(f.OpenSize, limit), limit)
	var content bytes.Buffer
	err := f.CopyContent(&content)
	return content.Bytes(), err
}

func (f File) open(layers int) (*Stream, error) {
	raw, err := f.Source.Open(f.Record)
	if err != nil {
		return nil, err
	}
	stream := &Stream{Compression: filecodec.Plain, file: f, reader: raw, closers: []io.Closer{raw}}
	if err := stream.start(raw, layers); err != nil {
		stream.Close()
		return nil, f.Fail(err)
	}
	return stream, nil
}

func (s *Stream) start(raw io.ReadSeeker, layers int) error {
	size, err := s.file.Checksum.Verify(raw)
	if err != nil {
		return err
	}
	if _, err := raw.Seek(0, io.SeekStart); err != nil {
		return err
	}
	if s.file.Wrapped {
		layers++
	}
	for layer := range layers {
		limit := ContentLimit(size)
		if layer == 0 && s.file.OpenSize > 0 {
			limit = min(limit, int64(s.file.OpenSize))
		}
		decoder, err := filecodec.NewReader(s.reader, limit)
		if err != nil {
			return err
		}
		s.reader, s.Compression, s.closers = decoder, decoder.Kind(), append(s.closers, decoder)
	}
	return nil
}
