package speedupdate

import (
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/search/graph"
)

const (
	maxChainLength = 1000
	// maxChainMemory bounds the footprints of a chain's metadata together.
	maxChainMemory = 1 << 30
)

// chain is packages that apply one after another.
type chain []edge

func (c chain) size() (size int64) {
	for _, e := range c {
		size += int64(e.Size)
	}
	return size
}

// load gets the metadata of each package in turn, up to the limits of a chain. After
// an error it returns that of the packages before the one at fault. locate gives a
// file's name for errors.
func (c chain) load(get func(edge) (*metadata, error), locate func(name string) string) (packages []*metadata, err error) {
	if len(c) > maxChainLength {
		return nil, fmt.Errorf("%s: the chain to version %s has more than the limit of %d packages", locate(packagesFile), c[len(c)-1].To, maxChainLength)
	}
	var footprint int64
	for _, e := range c {
		m, err := get(e)
		if err != nil {
			return packages, err
		}
		if footprint += m.footprint; footprint > maxChainMemory {
			return packages, fmt.Errorf("%s: the chain's operations up to here take more than the limit of %d bytes", locate(e.metadataName()), maxChainMemory)
		}
		packages = append(packages, m)
	}
	return packages, nil
}

// search finds the chains of fewest data bytes from the given versions, or else from nothing.
func search(packages []edge, starts ...string) graph.Ways[string, edge] {
	describe := func(e edge) (from, to string, cost int64) { return e.From, e.To, int64(e.Size) }
	return graph.Search(packages, describe, append(slices.Clip(starts), "")...)
}

// without returns the packages that are not among the unwanted.
func without(packages, unwanted []edge) []edge {
	drop := make(map[edge]bool, len(unwanted))
	for _, e := range unwanted {
		drop[e] = true
	}
	return slices.DeleteFunc(slices.Clone(packages), func(e edge) bool { return drop[e] })
}
