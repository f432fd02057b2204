// Package dsync follows and publishes a plain directory mirror that has a dsync
// list at its root. docs/formats/dsync.md describes the format.
//
// The list names every file with its size, and usually its MD5 and block checksums.
// A generation is a tree image of it; package treeimage does the fetching.
package dsync

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/base/durable"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// listName is the list's name in a mirror, and that of its copy in a generation.
const listName = "dsync.list"

// Format is the dsync format.
type Format struct {
	// List shapes what is published.
	List Options
	// Against is a directory to compare with an inspected list.
	Against string
}

var (
	_ format.Format     = Format{}
	_ publish.Publisher = Format{}
	_ format.Inspector  = Format{}
)

// Describe implements [format.Format].
func (f Format) Describe() format.Descriptor {
	return format.Descriptor{Name: "dsync", IndexFiles: []string{sumfile.Name, listName}, OptionsGiven: f.List.given()}
}

// Open implements [format.Format].
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	return treeimage.Open(env, env.Cache.GenerationDir(gen.Key), fetcher(env))
}

func fetcher(env *format.Env) treeimage.FetchFunc {
	return func(ctx context.Context, store *treeimage.Store, file treeimage.File) error {
		return store.Download(ctx, env.Client, file.Path, file.Content)
	}
}

// Routes implements [format.Index]. There is one: fetch what is not here.
func (x *index) Routes(_ context.Context, job *format.Job) ([]format.Route, error) {
	name := "download"
	if len(treeimage.Bases(job)) > 0 {
		name = "dsync"
	}
	return []format.Route{{Name: name, Build: func(ctx context.Context) (int64, error) { return x.build(ctx, job) }}}, nil
}

func (x *index) build(ctx context.Context, job *format.Job) (reused int64, err error) {
	list, err := x.fetchList(ctx, job)
	if err != nil {
		return 0, err
	}
	d, err := x.draftChanges(ctx, job, list)
	if err != nil {
		job.Log.Debug(fmt.Sprintf("reading the whole list: %v", err))
		d, err = x.draftWhole(list)
	}
	if err != nil {
		return 0, fmt.Errorf("%s: %w", job.Client.URL(x.file), err)
	}
	if warning := d.warning(); warning != "" {
		job.Log.Warn(job.Client.URL(x.file) + ": " + warning)
	}
	// The copy lets an interrupted update go on, and the next list be made from this one.
	if err := durable.WriteFile(filepath.Join(job.Dir, listName), list, 0o600); err != nil {
		return 0, err
	}
	if reused, err = d.Build(ctx, job, fetcher(job.Env)); err != nil {
		return 0, fmt.Errorf("%s: %w", job.Client.URL(x.file), err)
	}
	return reused, nil
}

// draft is a tree that has been listed, and is yet to be built.
type draft struct {
	*treeimage.Builder
	index              *index
	unchecked, untyped int
}

func (x *index) newDraft() *draft { return &draft{Builder: treeimage.NewBuilder(), index: x} }

func (x *index) draftWhole(list []byte) (*draft, error) {
	r, err := newReader(list)
	if err != nil {
		return nil, err
	}
	d := x.newDraft()
	l, err := listEntries(r, d.add)
	d.untyped = l.untyped
	return d, err
}

func (d *draft) add(e treeimage.Entry) error {
	if describesList(e.Path, d.index.file) || d.index.sums != nil && e.Path == sumfile.Name {
		return nil
	}
	if e.Size > 0 && e.Hash.Algorithm() == treeimage.None && e.Blocks == nil {
		d.unchecked++
	}
	return d.Add(e)
}

func (d *draft) warning() string {
	var notes []string
	if d.unchecked > 0 {
		notes = append(notes, fmt.Sprintf("%d files have no hash, so only their size is checked", d.unchecked))
	}
	if d.untyped > 0 {
		notes = append(notes, fmt.Sprintf("%d devices or pipes have no type, and are left out", d.untyped))
	}
	return strings.Join(notes, "; ")
}
