package deltarepo

import (
	"fmt"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// stored is the metadata of a version, as far as the cache has it. As a [repodata.Source] it
// never fetches. The zero value has no file.
type stored struct {
	*repodata.Repomd
	store    *treeimage.Store
	contents map[repodata.Type]treeimage.Content
	name     func(path string) string
}

func (s stored) repo() repodata.Repo { return repodata.Repo{Repomd: s.Repomd, Source: s} }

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

// findBase returns the first of a job's bases that is an RPM repository, if any is.
func findBase(job *format.Job, store *treeimage.Store) stored {
	for _, image := range treeimage.Bases(job) {
		file, ok := image.File(repodata.RepomdPath)
		if !ok || file.Size > repodata.MaxRepomdSize {
			continue
		}
		text, err := io.ReadAll(store.Open(file.Content))
		if err != nil {
			continue
		}
		repomd, err := repodata.ParseRepomd(text)
		if err != nil {
			continue
		}
		files := stored{repomd, store, map[repodata.Type]treeimage.Content{}, func(path string) string { return "cached " + path }}
		for _, record := range repomd.Records {
			if file, ok := image.File(record.Location.Href); ok {
				files.contents[record.Type] = file.Content
			}
		}
		if files.has(repodata.Primary) {
			return files
		}
	}
	return stored{}
}
