package repodata

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/internal/streamcodec"
)

const (
	// MaxFileSize bounds a metadata file, compressed or not.
	MaxFileSize = 16 << 30
	// A file may expand to freeExpansion plus maxRatio times its size.
	freeExpansion = 32 << 20
	maxRatio      = 500
)

// Source provides the files that a repomd.xml lists.
type Source interface {
	// Open returns a record's file, unchecked.
	Open(Record) (io.ReadSeekCloser, error)
	// Name returns how messages refer to a path below the root.
	Name(path string) string
}

// Directory is a [Source] on the local disk: the repository's root.
type Directory string

// Open implements [Source].
func (d Directory) Open(record Record) (io.ReadSeekCloser, error) {
	return os.Open(d.Name(record.Location.Href))
}

// Name implements [Source].
func (d Directory) Name(path string) string { return filepath.Join(string(d), path) }

// ReadRepomd returns the bytes of a repomd.xml below the root.
func (d Directory) ReadRepomd(path string) ([]byte, error) {
	return ReadFile(d.Name(path), MaxRepomdSize)
}

// ReadFile returns a local file of at most limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s: it is larger than %d bytes", path, limit)
	}
	return data, err
}

// Repo is a repomd.xml together with its files.
type Repo struct {
	*Repomd
	Source Source
}

// NewRepo parses the repomd.xml that lies at path in source.
func NewRepo(source Source, path string, data []byte) (Repo, error) {
	repomd, err := ParseRepomd(data)
	if err != nil {
		return Repo{}, fmt.Errorf("%s: %w", source.Name(path), err)
	}
	return Repo{repomd, source}, nil
}

// OpenDir opens the repository whose repodata directory lies in root.
func OpenDir(root string) (Repo, error) {
	data, err := Directory(root).ReadRepomd(RepomdPath)
	if err != nil {
		return Repo{}, err
	}
	return NewRepo(Directory(root), RepomdPath, data)
}

// File finds the file of a type.
func (r Repo) File(t Type) (File, bool) {
	record, ok := r.Record(t)
	return File{Record: record, Source: r.Source}, ok
}

// Primary returns the file that every repository needs.
func (r Repo) Primary() (File, error) {
	file, ok := r.File(Primary)
	if !ok {
		return File{}, fmt.Errorf("%s: it lists no primary file", r.Source.Name(RepomdPath))
	}
	return file, nil
}

// File is one metadata file. Errors from its methods name it.
type File struct {
	Record
	Source Source
	// Wrapped marks a file that lies inside one more layer of compression, which
	// the record describes.
	Wrapped bool
}

// Fail puts the file's name before an error.
func (f File) Fail(err error) error {
	return fmt.Errorf("%s: %w", f.Source.Name(f.Location.Href), err)
}

// Stream is an open file. Its read errors name the file.
type Stream struct {
	// Compression is the last layer that was removed.
	Compression streamcodec.Kind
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
func (f File) ReadAll(limit int64) ([]byte, error) {
	if f.OpenSize == 0 || f.OpenSize > limit {
		f.OpenSize = limit
	}
	stream, err := f.Content()
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	return io.ReadAll(stream)
}

func (f File) open(layers int) (*Stream, error) {
	raw, err := f.Source.Open(f.Record)
	if err != nil {
		return nil, err
	}
	stream := &Stream{Compression: streamcodec.Plain, file: f, reader: raw, closers: []io.Closer{raw}}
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
		limit := min(freeExpansion+maxRatio*size, MaxFileSize)
		if layer == 0 && s.file.OpenSize > 0 {
			limit = min(limit, s.file.OpenSize)
		}
		decoder, err := streamcodec.NewReader(s.reader, limit)
		if err != nil {
			return err
		}
		s.reader, s.Compression, s.closers = decoder, decoder.Kind(), append(s.closers, decoder)
	}
	return nil
}
