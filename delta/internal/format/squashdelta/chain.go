package squashdelta

import (
	"context"
	"encoding/hex"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/search/graph"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/fetch"
)

// maxSizeRequests bounds the questions that planning one update puts to a mirror.
const maxSizeRequests = 256

// chain is a series of deltas that starts at an image in the cache.
type chain struct {
	base  *io.SectionReader
	edges []edge
	cost  int64
}

// patcher builds one generation from the cheapest chain of deltas.
type patcher struct {
	*repository
	job     *format.Job
	builder *fileimage.Builder
	scratch string

	bases map[string]*io.SectionReader
	// leaving has, by their source, only the deltas that lie on a way to the target.
	leaving map[string][]edge
	// sizes has what the mirror said of each delta; a useless one is negative.
	sizes map[string]int64
}

func (r *repository) newPatcher(job *format.Job, builder *fileimage.Builder) *patcher {
	p := &patcher{
		repository: r, job: job, builder: builder,
		bases: map[string]*io.SectionReader{}, leaving: map[string][]edge{}, sizes: map[string]int64{},
	}
	target := job.Release.Version
	onTheWay := r.ancestors(target)
	onTheWay[target] = true
	for _, version := range slices.Sorted(maps.Keys(onTheWay)) {
		for _, delta := range r.deltas[version] {
			if delta.suits(job.Release.Variant) {
				p.leaving[delta.from] = append(p.leaving[delta.from], delta)
			}
		}
	}
	for _, base := range slices.Backward(job.Bases) {
		version, ok := strings.CutPrefix(base.Name+"-"+base.Version, r.name+"-")
		image, isFile := base.Image.(*fileimage.Image)
		if have, total := base.Image.Progress(); ok && isFile && have == total && version != target && r.agreesWith(version, base, job.Release.Variant) {
			p.bases[version] = io.NewSectionReader(image, 0, image.Size())
		}
	}
	return p
}

// suits reports whether a delta can be meant for images of the given variant.
func (e edge) suits(variant string) bool {
	return e.variant == variant || (e.variant == "" && (variant == "lzo" || variant == "lz4"))
}

// agreesWith reports whether a base is the image that the mirror's deltas start
// from, as far as the index shows.
func (r *repository) agreesWith(version string, base format.Base, variant string) bool {
	if r.images[version] == nil {
		return true
	}
	listed := r.twin(version, variant)
	return hex.EncodeToString(listed.sum[:]) == base.ID
}

// cheapest searches outwards from the bases, so it asks for the size of a delta only
// once that can be reached for less than the best chain so far.
func (p *patcher) cheapest(ctx context.Context) (chain, bool) {
	starts := slices.Sorted(maps.Keys(p.bases))
	edges, found := graph.Graph[string, edge]{
		Leaving: func(version string) []edge { return p.leaving[version] },
		Target:  func(delta edge) string { return delta.to },
		Cost:    func(delta edge) int64 { return p.size(ctx, delta, p.bases[starts[0]]) },
	}.Cheapest(p.job.Release.Version, starts...)
	if !found {
		return chain{}, false
	}
	c := chain{base: p.bases[edges[0].from], edges: edges}
	for _, delta := range edges {
		c.cost += p.sizes[delta.name]
	}
	return c, true
}

func (p *patcher) size(ctx context.Context, delta edge, base *io.SectionReader) int64 {
	if size, ok := p.sizes[delta.name]; ok {
		return size
	}
	if len(p.sizes) >= maxSizeRequests {
		return -1
	}
	size, err := p.job.Client.Size(ctx, delta.name)
	switch {
	case errors.Is(err, errors.ErrUnsupported):
		size = base.Size() / 20 // A guess, behind a proxy that hides sizes.
	case errors.Is(err, fetch.ErrUnavailable):
		clear(p.leaving) // No other question would be answered either.
		size = -1
	case err != nil || size > maxDeltaSize:
		size = -1
	}
	p.sizes[delta.name] = size
	return size
}
