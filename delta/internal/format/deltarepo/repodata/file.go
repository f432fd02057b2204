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

// Stream is the bytes of a checked file. Its read errors name the file.
type Stream struct {
	// Compression is the last layer that was removed.
	Compression filecodec.Kind
	file        File
	reader      io.Reader
}

func (s *Stream) Read(p []byte) (int, error) {
	n, err := s.reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = s.file.Fail(err)
	}
	return n, err
}

// ReadStored checks the file, and passes use its bytes as a repository holds them.
func (f File) ReadStored(use func(*Stream) error) error { return f.read(0, use) }

// ReadContent checks the file, and passes use its decompressed bytes.
func (f File) ReadContent(use func(*Stream) error) error { return f.read(1, use) }

// CopyStored writes what [File.ReadStored] reads.
func (f File) CopyStored(w io.Writer) error { return f.ReadStored(copyTo(w)) }

// CopyContent writes what [File.ReadContent] reads.
func (f File) CopyContent(w io.Writer) error { return f.ReadContent(copyTo(w)) }

func copyTo(w io.Writer) func(*Stream) error {
	return func(stream *Stream) error {
		_, err := io.Copy(w, stream)
		return err
	}
}

// ReadAll returns the content of a file that is at most limit bytes long.
func (f File) ReadAll(limit Number) ([]byte, error) {
	f.OpenSize = min(cmp.Or(f.OpenSize, limit), limit)
	var content bytes.Buffer
	err := f.CopyContent(&content)
	return content.Bytes(), err
}

func (f File) read(layers int, use func(*Stream) error) error {
	raw, err := f.Source.Open(f.Record)
	if err != nil {
		return err
	}
	defer raw.Close()
	size, err := f.Checksum.Verify(raw)
	if err == nil {
		_, err = raw.Seek(0, io.SeekStart)
	}
	if err != nil {
		return f.Fail(err)
	}
	if f.Wrapped {
		layers++
	}
	stream := &Stream{filecodec.Plain, f, raw}
	for layer := range layers {
		limit := ContentLimit(size)
		if layer == 0 && f.OpenSize > 0 {
			limit = min(limit, int64(f.OpenSize))
		}
		decoder, err := filecodec.NewReader(stream.reader, limit)
		if err != nil {
			return f.Fail(err)
		}
		defer decoder.Close()
		stream.reader, stream.Compression = decoder, decoder.Kind()
	}
	return use(stream)
}
