package repodata

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/internal/base/bounded"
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

// OpenRepo opens the repository whose repomd.xml lies at a path below the root.
func (d Directory) OpenRepo(path string) (Repo, error) {
	data, err := bounded.ReadFile(d.Name(path), MaxRepomdSize)
	if err != nil {
		return Repo{}, err
	}
	return NewRepo(d, path, data)
}

// Repo is a repomd.xml together with its files.
type Repo struct {
	*Repomd
	// Text is repomd.xml as it was read.
	Text   []byte
	Source Source
}

// NewRepo parses the repomd.xml that lies at path in source. All its records must be usable.
func NewRepo(source Source, path string, data []byte) (Repo, error) {
	repomd, err := ParseRepomd(data)
	if err == nil {
		err = cmp.Or(repomd.Unusable...)
	}
	if err != nil {
		return Repo{}, fmt.Errorf("%s: %w", source.Name(path), err)
	}
	return Repo{repomd, data, source}, nil
}

// OpenDir opens the repository whose repodata directory lies in root.
func OpenDir(root string) (Repo, error) { return Directory(root).OpenRepo(RepomdPath) }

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

// Packages lists the packages of primary.
func (r Repo) Packages() ([]Package, error) {
	primary, err := r.Primary()
	if err != nil {
		return nil, err
	}
	return primary.Packages()
}
