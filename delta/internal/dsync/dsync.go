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
	"github.com/deltafs/deltafs/delta/internal/treeimage"
	"github.com/deltafs/deltafs/internal/cache"
	"github.com/deltafs/deltafs/internal/durable"
	"github.com/deltafs/deltafs/internal/sumfile"
)

// listName is the list's name in a mirror, and that of its copy in a generation.
const listName = "dsync.list"

// Format is the dsync format.
type Format struct{}

var (
	_ format.Format    = Format{}
	_ format.Publisher = Format{}
	_ format.Inspector = Format{}
)

// Open implements [format.Format].
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	img, err := treeimage.Open(env, env.Cache.GenerationDir(gen.Key), fetcher(env))
	if err != nil {
		return nil, err
	}
	return img, nil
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
	builder := treeimage.NewBuilder()
	if err := x.listTree(list, builder, job); err != nil {
		return 0, fmt.Errorf("%s: %w", job.Client.URL(x.file), err)
	}
	// The copy lets an interrupted update go on, and the next list be made from this one.
	if err := durable.WriteFile(filepath.Join(job.Dir, listName), list, 0o600); err != nil {
		return 0, err
	}
	if reused, err = builder.Build(ctx, job, fetcher(job.Env)); err != nil {
		return 0, fmt.Errorf("%s: %w", job.Client.URL(x.file), err)
	}
	return reused, nil
}

func (x *index) listTree(list []byte, builder *treeimage.Builder, job *format.Job) error {
	r, err := newReader(list)
	if err != nil {
		return err
	}
	unchecked := 0
	l, err := listEntries(r, func(e treeimage.Entry) error {
		if describesList(e.Path, x.file) || x.summed && e.Path == sumfile.Name {
			return nil
		}
		if e.Size > 0 && e.Hash.Algorithm() == treeimage.None && e.Blocks == nil {
			unchecked++
		}
		return builder.Add(e)
	})
	if err != nil {
		return err
	}
	var notes []string
	if unchecked > 0 {
		notes = append(notes, fmt.Sprintf("%d files have no hash, so only their size is checked", unchecked))
	}
	if l.untyped > 0 {
		notes = append(notes, fmt.Sprintf("%d devices or pipes have no type, and are left out", l.untyped))
	}
	if len(notes) > 0 {
		job.Log.Warn(job.Client.URL(x.file) + ": " + strings.Join(notes, "; "))
	}
	return nil
}
