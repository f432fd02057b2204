// Package deltarepo follows and publishes yum/dnf repositories, with DeltaRepo
// deltas where a mirror has them.
//
// A generation holds the origin's own repomd.xml and signature, every file that
// repomd.xml lists, and every RPM that primary lists. Deltas are unsigned and only
// save bytes: a rebuilt file counts when it has the checksum that repomd.xml
// states, and is downloaded otherwise. RPMs, and the SQLite and zchunk copies of
// the metadata, are fetched when they are first read.
//
// A source that is a file is a mirror list or a metalink. The syncer then chooses among
// the listed mirrors, and each generation remembers them.
package deltarepo

import (
	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// Format is DeltaRepo, as client, publisher and plain tool.
type Format struct {
	// Options shape the deltas that are made.
	Options Options
}

var (
	_ format.Format     = Format{}
	_ publish.Publisher = Format{}
	_ format.Inspector  = Format{}
	_ format.Differ     = Format{}
)

// Describe implements [format.Format].
func (f Format) Describe() format.Descriptor {
	return format.Descriptor{Name: "deltarepo", IndexFiles: []string{repodata.RepomdPath}, OnDemand: true, FirstForFiles: true, OptionsGiven: f.Options.given()}
}

// Open implements [format.Format].
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	dir := env.Cache.GenerationDir(gen.Key)
	if gen.File == "" {
		return treeimage.Open(env, dir, fetcher{env.Client})
	}
	listed, err := newListedFetcher(env, dir, gen.File)
	if err != nil {
		return nil, err
	}
	return treeimage.Open(env, dir, listed)
}
