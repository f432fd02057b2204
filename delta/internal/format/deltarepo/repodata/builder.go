package repodata

import (
	"cmp"
	"io"
	"path/filepath"

	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/compress/filecodec"
)

// Builder fills a [Stage] with metadata files, and with the repomd.xml that lists them.
type Builder struct {
	*Stage
	// Repomd gains a record with each file.
	Repomd Repomd
}

// NewBuilder starts a new repodata directory. The caller must call Commit or
// Discard; Discard can be deferred.
func NewBuilder(out Output, labels Repomd) (*Builder, error) {
	stage, err := NewStage(out)
	return &Builder{stage, labels}, err
}

// Commit writes repomd.xml and replaces the repository's repodata directory.
func (b *Builder) Commit() error {
	data, err := b.Repomd.Encode()
	if err != nil {
		return err
	}
	if err := b.WriteFile(RepomdPath, data); err != nil {
		return err
	}
	return b.Stage.Commit()
}

// Add compresses what write produces into a new file. Its name is name behind a
// checksum, and its record has the type, timestamp and hash type of like.
func (b *Builder) Add(like Record, name string, compression filecodec.Kind, write func(io.Writer) error) error {
	record := Record{Type: like.Type, Timestamp: like.Timestamp, Checksum: like.Checksum}
	return b.create(&record, name+compression.Suffix(), func(file io.Writer) error {
		compressor, err := filecodec.NewWriter(file, compression)
		if err != nil {
			return err
		}
		content, _ := like.Checksum.Type.New() // create has checked the type
		err = cmp.Or(write(io.MultiWriter(compressor, content)), compressor.Close())
		record.describeContent(content, compression)
		return err
	})
}

// Copy adds a file as it is, under name behind a checksum.
func (b *Builder) Copy(source File, name string) error {
	record := source.Record
	if source.Wrapped { // The record is that of the wrapper.
		record = Record{Type: source.Type, Timestamp: source.Timestamp, Checksum: source.Checksum}
		err := source.ReadContent(func(stream *Stream) error {
			content, _ := source.Checksum.Type.New() // ReadContent has checked the type
			_, err := io.Copy(content, stream)
			record.describeContent(content, stream.Compression)
			return err
		})
		if err != nil {
			return err
		}
	}
	return b.create(&record, name, source.CopyStored)
}

// describeContent states the decompressed form of a file, if that is another.
func (r *Record) describeContent(content *Hasher, compression filecodec.Kind) {
	if compression != filecodec.Plain {
		r.OpenChecksum, r.OpenSize = new(content.Checksum()), Number(content.Size)
	}
}

// create gives the record the checksum, size and location of what write produces.
func (b *Builder) create(record *Record, name string, write func(io.Writer) error) error {
	stored, err := record.Checksum.Type.New()
	if err != nil {
		return err
	}
	file, err := b.Access.Create(filepath.Join(b.Dir, name))
	if err != nil {
		return err
	}
	defer file.Discard()
	if err := write(io.MultiWriter(file, stored)); err != nil {
		return durable.UnderFinalName(err, filepath.Join(b.target, name))
	}
	name = stored.Checksum().Hex + "-" + name
	record.Checksum, record.Size, record.Location = stored.Checksum(), Number(stored.Size), Location{Href: Dir + "/" + name}
	b.Repomd.Records = append(b.Repomd.Records, *record)
	return file.CommitAs(filepath.Join(b.Dir, name))
}
