// Package deltapack is deltafs's own format, in which every cost follows the change.
// docs/formats/deltapack.md specifies it.
//
// A version is a tree of objects under their SHA-256, which a mirror keeps in packs. A
// generation is a small manifest that names the top object; the objects lie compressed
// in the cache's store. Every way of updating only adds objects to that store, by a
// patch or from the packs, so nothing but the top's hash has to be trusted.
package deltapack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// Format is the deltapack format.
type Format struct {
	// Profiles are the files of the start-up profiles to publish.
	Profiles []string
}

var _ format.Format = Format{}

// Describe implements [format.Format].
func (f Format) Describe() format.Descriptor {
	described := format.Descriptor{Name: "deltapack"}
	if len(f.Profiles) > 0 {
		described.OptionsGiven = "start-up profiles"
	}
	return described
}

// Open implements [format.Format].
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	dir := env.Cache.GenerationDir(gen.Key)
	m, err := readManifest(dir)
	if err != nil {
		return nil, err
	}
	img, err := newImage(env, dir, m)
	if err != nil {
		return nil, err
	}
	return img, nil
}

// index is a repository's catalog.
type index struct {
	repository string
	catalog    *packfile.Catalog
	sums       *sumfile.Index
	// promoted has the ids that versions have brought with them.
	promoted map[string]string
}

// ReadIndex implements [format.Format].
func (Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	if src.File != "" {
		return nil, format.ErrAbsent
	}
	sums, err := src.Sums(ctx)
	if errors.Is(err, fetch.ErrNotFound) {
		return nil, format.ErrAbsent
	} else if err != nil {
		return nil, err
	}
	repository, err := chooseRepository(sums, src)
	if err != nil {
		return nil, err
	}
	catalog, err := fetchCatalog(ctx, src.Mirror, sums, repository)
	if err != nil {
		return nil, err
	}
	return &index{repository, catalog, sums, packfile.PromotedIDs(sums.Notes[sumfile.NoteKey{Key: packfile.PromotedNote}])}, nil
}

func chooseRepository(sums *sumfile.Index, src *format.Source) (string, error) {
	var names []string
	for name := range packfile.Catalogs(sums.Sums) {
		names = append(names, textfile.Printable(name))
	}
	slices.Sort(names)
	switch {
	case len(names) == 0:
		return "", format.ErrAbsent
	case slices.Contains(names, src.Name) || src.Name == "" && len(names) == 1:
		return cmp.Or(src.Name, names[0]), nil
	case src.Name != "":
		return "", fmt.Errorf("%s holds %s, not %q", src.Mirror, strings.Join(names, ", "), src.Name)
	}
	return "", fmt.Errorf("%s holds several repositories (%s): %w", src.Mirror, strings.Join(names, ", "), format.ErrNeedsName)
}

func fetchCatalog(ctx context.Context, mirror *fetch.Client, sums *sumfile.Index, repository string) (*packfile.Catalog, error) {
	name, listed := packfile.Catalogs(sums.Sums)[repository]
	if !listed {
		return nil, fmt.Errorf("%s does not list %q: %w", mirror.URL(sumfile.Name), repository, fetch.ErrNotFound)
	}
	data, err := mirror.GetListed(ctx, name, packfile.MaxCatalogSize, func(data []byte) error { return sums.Check(name, data) })
	if err != nil {
		return nil, err
	}
	catalog, err := packfile.DecodeCatalog(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", mirror.URL(name), err)
	}
	return catalog, nil
}

func (x *index) backward() packfile.Backward {
	return x.catalog.Backward(x.sums.Notes[sumfile.NoteKey{Key: packfile.BackwardNote}])
}

func (x *index) release(v packfile.Version) format.Release {
	return format.Release{
		Name: x.repository, Version: v.Name, ID: v.Top.Hash.String(), PromotedID: x.promoted[v.Name],
		Description: textfile.Printable(v.Description), Published: time.Unix(v.Published, 0), Size: v.Totals.Bytes,
	}
}

// Head implements [format.Index].
func (x *index) Head() format.Head {
	return format.Head{Release: x.release(x.catalog.Head()), Stamp: format.StampOf(x.sums)}
}

// Releases implements [format.Index].
func (x *index) Releases() (releases []format.Release) {
	for _, v := range x.catalog.Versions {
		releases = append(releases, x.release(v))
	}
	return releases
}
