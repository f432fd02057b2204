package deltarepo

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
)

// contentOf names a file in the store by what the metadata says of it.
func contentOf(kind repodata.HashType, digits string, size int64) (treeimage.Content, error) {
	sum, err := repodata.ParseChecksum(kind, digits)
	if err != nil {
		return treeimage.Content{}, err
	}
	if size <= 0 && sum.Check(nil) != nil {
		return treeimage.Content{}, errors.New("its size is not stated")
	}
	return treeimage.Content{Hash: sum.Hash(), Size: size}, nil
}

// fetcher downloads a file from the mirrors, or else from the xml:base that its
// locator holds.
type fetcher struct{ client *fetch.Client }

// Fetch implements [treeimage.Fetcher].
func (f fetcher) Fetch(ctx context.Context, store *treeimage.Store, file treeimage.File) error {
	err := store.Download(ctx, f.client, file.Path, file.Content)
	if err == nil || len(file.Locator) == 0 {
		return err
	}
	elsewhere, baseErr := f.client.At(string(file.Locator))
	if baseErr != nil {
		return err
	}
	return store.Download(ctx, elsewhere, file.Path, file.Content)
}

// stored is a [repodata.Source] over the cache. It never fetches.
type stored struct {
	store    *treeimage.Store
	contents map[repodata.Type]treeimage.Content
	name     func(path string) string
}

// Open implements [repodata.Source].
func (s stored) Open(record repodata.Record) (io.ReadSeekCloser, error) {
	if !s.has(record.Type) {
		return nil, fmt.Errorf("%s: %w", s.Name(record.Location.Href), treeimage.ErrMissing)
	}
	return unclosable{s.section(record.Type)}, nil
}

// Name implements [repodata.Source].
func (s stored) Name(path string) string { return s.name(path) }

func (s stored) has(t repodata.Type) bool {
	content, ok := s.contents[t]
	return ok && s.store.Has(content)
}

func (s stored) section(t repodata.Type) *io.SectionReader { return s.store.Open(s.contents[t]) }

type unclosable struct{ io.ReadSeeker }

func (unclosable) Close() error { return nil }

// base is the metadata of a generation that is here.
type base struct {
	repodata.Repo
	files stored
}

// findBase returns the first of a job's bases that is an RPM repository.
func findBase(job *format.Job, store *treeimage.Store) (base, bool) {
	for _, image := range treeimage.Bases(job) {
		file, ok := image.File(repodata.RepomdPath)
		if !ok || file.Size > repodata.MaxRepomdSize {
			continue
		}
		text, err := io.ReadAll(store.Open(file.Content))
		if err != nil {
			continue
		}
		files := stored{store, map[repodata.Type]treeimage.Content{}, func(path string) string { return "cached " + path }}
		repo, err := repodata.NewRepo(files, repodata.RepomdPath, text)
		if err != nil {
			continue
		}
		for _, record := range repo.Records {
			if file, ok := image.File(record.Location.Href); ok {
				files.contents[record.Type] = file.Content
			}
		}
		if files.has(repodata.Primary) {
			return base{repo, files}, true
		}
	}
	return base{}, false
}
