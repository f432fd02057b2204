package repodata

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"

	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

// Builder writes a repodata directory beside its final place.
type Builder struct {
	// Repomd gains a record with each file.
	Repomd Repomd
	stage  *Stage
}

// NewBuilder starts a new repodata directory. The caller must call Commit or
// Discard; Discard can be deferred.
func NewBuilder(out Output, labels Repomd) (*Builder, error) {
	stage, err := NewStage(out)
	return &Builder{Repomd: labels, stage: stage}, err
}

// Scratch returns a directory for temporary files.
func (b *Builder) Scratch() string { return b.stage.Dir }

// Discard removes what is not committed.
func (b *Builder) Discard() { b.stage.Discard() }

// Commit writes repomd.xml and replaces the repository's repodata directory.
func (b *Builder) Commit() error {
	data, err := b.Repomd.Encode()
	if err != nil {
		return err
	}
	if err := b.stage.WriteFile(RepomdPath, data); err != nil {
		return err
	}
	return b.stage.Commit()
}

// Add compresses what write produces into a new file. Its name is name behind a
// checksum, and its record has the type, timestamp and hash type of like.
func (b *Builder) Add(like Record, name string, compression filecodec.Kind, write func(io.Writer) error) error {
	record := Record{Type: like.Type, Timestamp: like.Timestamp}
	content, err := newMeter(like.Checksum.Type)
	if err != nil {
		return err
	}
	stored, _ := newMeter(like.Checksum.Type)
	return b.create(name+compression.Suffix(), func(file io.Writer) (Record, error) {
		compressor, err := filecodec.NewWriter(io.MultiWriter(file, stored), compression)
		if err != nil {
			return Record{}, err
		}
		buffered := bufio.NewWriterSize(io.MultiWriter(compressor, content), firstBuffer)
		if err = write(buffered); err == nil {
			err = buffered.Flush()
		}
		if closeErr := compressor.Close(); err == nil {
			err = closeErr
		}
		record.Checksum, record.Size = stored.Checksum(), stored.size
		if compression != filecodec.Plain {
			record.OpenChecksum, record.OpenSize = new(content.Checksum()), content.size
		}
		return record, err
	})
}

// Copy adds a file as it is, under name behind a checksum.
func (b *Builder) Copy(source File, name string) error {
	stream, err := source.Stored()
	if err != nil {
		return err
	}
	defer stream.Close()
	return b.create(name, func(file io.Writer) (Record, error) {
		stored, _ := newMeter(source.Checksum.Type) // Stored has checked the type
		_, err := io.Copy(io.MultiWriter(file, stored), stream)
		record := source.Record
		if source.Wrapped {
			record = Record{Type: source.Type, Timestamp: source.Timestamp}
		}
		record.Checksum, record.Size = stored.Checksum(), stored.size
		if err == nil && source.Wrapped {
			err = describeContent(source, &record)
		}
		return record, err
	})
}

// describeContent states the decompressed form of a file in its record.
func describeContent(source File, record *Record) error {
	stream, err := source.Content()
	if err != nil {
		return err
	}
	defer stream.Close()
	if stream.Compression == filecodec.Plain {
		return nil
	}
	content, _ := newMeter(source.Checksum.Type)
	_, err = io.Copy(content, stream)
	record.OpenChecksum, record.OpenSize = new(content.Checksum()), content.size
	return err
}

func (b *Builder) create(name string, write func(io.Writer) (Record, error)) error {
	file, err := b.stage.Access.Create(filepath.Join(b.stage.Dir, name))
	if err != nil {
		return err
	}
	defer file.Discard()
	record, err := write(file)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok && pathErr.Path == file.Name() {
		return fmt.Errorf("writing %s: %w", filepath.Join(b.stage.target, name), pathErr.Err)
	}
	if err != nil {
		return err
	}
	name = record.Checksum.Hex + "-" + name
	record.Location = Location{Href: Dir + "/" + name}
	b.Repomd.Records = append(b.Repomd.Records, record)
	return file.CommitAs(filepath.Join(b.stage.Dir, name))
}

// meter hashes and counts what is written to it.
type meter struct {
	Hasher
	size int64
}

func newMeter(kind HashType) (*meter, error) {
	hasher, err := kind.New()
	return &meter{Hasher: hasher}, err
}

func (m *meter) Write(p []byte) (int, error) {
	m.size += int64(len(p))
	return m.Hasher.Write(p)
}
