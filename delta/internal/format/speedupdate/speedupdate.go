// Package speedupdate follows and publishes speedupdate repositories: static files
// that move a directory tree between versions.
//
// Versions are the nodes of a graph and packages its edges. A package is a data
// file of payloads, and a metadata file that lists every file of its version and
// says how to make the changed ones. Here each such operation is a recipe for
// content in the cache's store, so nothing is patched in place, and updating,
// lazy reading, resuming and repairing are all the same thing: making the content
// that is missing.
package speedupdate

import (
	"bytes"
	"context"
	"crypto/sha512"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// formatName is the format's, and that of every repository, as these have none.
const formatName = "speedupdate"

// Format is speedupdate's client and publisher.
type Format struct{}

var (
	_ format.Format     = Format{}
	_ publish.Publisher = Format{}
	_ format.Inspector  = Format{}
)

// Describe implements [format.Format].
func (Format) Describe() format.Descriptor {
	return format.Descriptor{Name: formatName, IndexFiles: []string{sumfile.Name}}
}

// index is what one mirror offers.
type index struct {
	catalog
	stamp cache.Stamp
	// sums are those of sha512sum.txt, if there is one. With signed, metadata must be listed.
	sums   map[string]sumfile.Sum
	signed bool
	// texts are the index files that were read and believed.
	texts map[string][]byte
	// local are the versions in the cache.
	local []string
}

// ReadIndex implements [format.Format].
func (Format) ReadIndex(ctx context.Context, src *format.Source) (format.Index, error) {
	if src.File != "" {
		return nil, format.ErrAbsent
	}
	x := &index{signed: src.Keyring != nil, texts: map[string][]byte{}}
	var err error
	read := func(name string) ([]byte, error) {
		if name == versionsFile {
			return x.readChangelog(ctx, src), nil
		}
		return x.read(ctx, src, name)
	}
	x.catalog, err = readCatalog(read, src.Mirror.URL)
	if errors.Is(err, errNoRepository) {
		return nil, format.ErrAbsent
	}
	if err != nil {
		return nil, err
	}
	for _, gen := range src.State.Generations {
		if gen.Format == formatName {
			x.local = append(x.local, gen.Version)
		}
	}
	return x, nil
}

// read returns an authenticated index file, or nil if there is none.
func (x *index) read(ctx context.Context, src *format.Source, name string) ([]byte, error) {
	data, err := src.Mirror.Get(ctx, name, maxIndexSize, nil)
	if err != nil && !errors.Is(err, fetch.ErrNotFound) {
		return nil, err
	}
	if sums, err := src.Sums(ctx); err == nil { // Vouch reports the error, where it matters.
		x.sums, x.texts[sumfile.Name] = sums.Sums, sums.Raw
	}
	sum, listed := x.sums[name]
	if listed && sha512.Sum512(data) != sum {
		if copied, copyErr := src.Mirror.GetListed(ctx, copyName(name, sum[:]), maxIndexSize, nil); copyErr == nil {
			data, err = copied, nil
		}
	}
	// Other mirrors have a file called current, too.
	foreign := name == currentFile && !bytes.HasPrefix(bytes.TrimSpace(textfile.Decode(data)), []byte("{"))
	if _, ours := x.sums[packagesFile]; err != nil || foreign && !ours {
		return nil, nil
	}
	if x.stamp, err = src.Vouch(ctx, name, data); err == nil {
		x.texts[name] = data
	}
	return append([]byte{}, data...), err
}

// readChangelog returns the file of versions if it is good. It only describes them, so
// a client can do without.
func (x *index) readChangelog(ctx context.Context, src *format.Source) []byte {
	spare := *x // Its stamp is not the index's.
	data, err := spare.read(ctx, src, versionsFile)
	if err == nil && data != nil {
		if _, err = parseIndexFile(data); err != nil {
			err = fmt.Errorf("%s: %w", src.Mirror.URL(versionsFile), err)
		}
	}
	if err != nil && ctx.Err() == nil {
		src.Log.Warn(fmt.Sprintf("the versions are shown without their descriptions: %v", err))
	}
	if err != nil {
		return nil
	}
	return data
}

// release uses the version as the ID: the index has no hash, and a version's
// content must never change.
func release(v version) format.Release {
	return format.Release{Name: formatName, Version: v.Revision, ID: v.Revision, Description: v.Description}
}

func (x *index) Head() format.Head { return format.Head{Release: release(x.current), Stamp: x.stamp} }

// Releases lists the versions that packages lead to, from nothing or from the cache.
func (x *index) Releases() (releases []format.Release) {
	pending := map[string]bool{x.current.Revision: true}
	for _, revision := range search(x.packages, x.local...).Reached {
		pending[revision] = true
	}
	for _, v := range x.changelog() {
		if pending[v.Revision] {
			delete(pending, v.Revision)
			releases = append(releases, release(v))
		}
	}
	return releases
}

// Routes offers the cheapest chain, the cheapest from a standalone package, and
// one that shares no package with those.
func (x *index) Routes(_ context.Context, job *format.Job) (routes []format.Route, err error) {
	goal := job.Release.Version
	var starts []string
	for _, base := range job.Bases {
		if _, ours := base.Image.(*image); ours && base.Version != goal {
			starts = append(starts, base.Version)
		}
	}
	cheapest, restart := search(x.packages, starts...).To(goal), search(x.packages).To(goal)
	other := search(without(x.packages, slices.Concat(cheapest, restart)), starts...).To(goal)
	for _, c := range slices.CompactFunc([]chain{cheapest, restart, other}, slices.Equal) {
		if len(c) == 0 {
			continue
		}
		name := "delta"
		if c[0].From == "" {
			name = "download"
		}
		estimate := func(ctx context.Context) (int64, error) { return c.sizeWithMetadata(ctx, job.Client) }
		routes = append(routes, format.Route{Name: name, Cost: c.size(), Estimate: estimate, Build: (&update{x, job, c}).build})
	}
	if len(routes) == 0 {
		return nil, fmt.Errorf("%s: no packages lead to version %s", job.Client.URL(packagesFile), goal)
	}
	return routes, nil
}

func (c chain) sizeWithMetadata(ctx context.Context, mirror *fetch.Client) (int64, error) {
	total := c.size()
	for _, e := range c {
		size, err := mirror.Size(ctx, e.metadataName())
		if err != nil {
			return 0, err
		}
		total += size
	}
	return total, nil
}
