package deltarepo

import (
	"fmt"
	"io"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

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

// sizeOf returns the size of a record's file if the base holds that very file.
func (b base) sizeOf(record repodata.Record) (int64, bool) {
	content := b.files.contents[record.Type]
	return content.Size, content.Hash == record.Checksum.Hash() && b.files.has(record.Type)
}

// findBase returns the first of a job's bases that is an RPM repository, or else a
// base that holds no file.
func findBase(job *format.Job, store *treeimage.Store) base {
	for _, image := range treeimage.Bases(job) {
		file, ok := image.File(repodata.RepomdPath)
		if !ok || file.Size > repodata.MaxRepomdSize {
			continue
		}
		text, err := io.ReadAll(store.Open(file.Content))
		if err != nil {
			continue
		}
		repomd, _, err := repodata.ParseUsable(text)
		if err != nil {
			continue
		}
		files := stored{store, map[repodata.Type]treeimage.Content{}, func(path string) string { return "cached " + path }}
		repo := repodata.Repo{Repomd: repomd, Source: files}
		for _, record := range repo.Records {
			if file, ok := image.File(record.Location.Href); ok {
				files.contents[record.Type] = file.Content
			}
		}
		if files.has(repodata.Primary) {
			return base{repo, files}
		}
	}
	return base{}
}
