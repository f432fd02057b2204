package patchdir

import (
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/search/graph"
)

// Cost returns the bytes to fetch for a delta, leaving out the files of the types
// that unwanted reports. A nil function leaves out none.
func (l Link) Cost(unwanted func(repodata.Type) bool) int64 {
	cost := l.Overhead
	for t, size := range l.Sizes {
		if unwanted == nil || !unwanted(t) {
			cost += size
		}
	}
	return cost
}

// Chain is a run of deltas, each starting where the one before ends.
type Chain struct {
	Links []Link
	Cost  int64
}

// Ends recognises the two ends of a chain. A content hash costs a pass over the
// packages, so the start's is computed only for the types that an index uses.
type Ends struct {
	From     *repodata.Repomd
	FromHash func(repodata.HashType) (repodata.Checksum, error)
	To       *repodata.Repomd
}

// Cheapest finds the chain of least cost between two versions.
//
// Versions with one content hash can differ in anything but their RPMs, so a chain
// that also agrees in revisions and timestamps is preferred. When neither the
// target's repomd.xml nor the index identifies the target, it is taken to be a
// version that no delta starts from; the caller checks the result in any case.
func (x Index) Cheapest(ends Ends, unwanted func(repodata.Type) bool) (Chain, bool) {
	hashes := map[repodata.HashType]repodata.Checksum{}
	for _, link := range x {
		if kind := link.From.Hash.Type; hashes[kind] == (repodata.Checksum{}) {
			hashes[kind], _ = ends.FromHash(kind) // ParseIndex has checked the type
		}
	}
	startsByHash := func(v Version) bool { return v.Hash == hashes[v.Hash.Type] }
	exact := search{
		node:    func(v Version) Version { return v },
		isStart: func(v Version) bool { return startsByHash(v) && v.labels(ends.From) },
		isEnd:   func(v Version) bool { return v.labels(ends.To) },
	}
	if chain, ok := exact.run(x, unwanted); ok {
		return chain, true
	}
	targets := x.targetHashes(ends.To)
	byHash := search{
		node:    func(v Version) Version { return Version{Hash: v.Hash} },
		isStart: startsByHash,
		isEnd:   func(v Version) bool { return targets[v.Hash] },
	}
	return byHash.run(x, unwanted)
}

// labels reports whether v has the revision and timestamp of a repomd.xml.
func (v Version) labels(repomd *repodata.Repomd) bool {
	return v.dated() && v.Revision == repomd.Revision && v.Timestamp == repomd.Timestamp()
}

func (v Version) dated() bool { return v.Revision != "" || v.Timestamp != 0 }

func (x Index) targetHashes(target *repodata.Repomd) map[repodata.Checksum]bool {
	targets, starts := map[repodata.Checksum]bool{}, map[repodata.Checksum]bool{}
	kind, id, _ := target.StatedID()
	stated, err := repodata.ParseChecksum(kind, id)
	if err == nil {
		targets[stated] = true
	}
	for _, link := range x {
		starts[link.From.Hash] = starts[link.From.Hash] || link.From.Hash != link.To.Hash
		for _, v := range []Version{link.From, link.To} {
			if v.labels(target) {
				targets[v.Hash] = true
			}
		}
	}
	for _, link := range x {
		if to := link.To; !to.dated() && !starts[to.Hash] && to.Hash.Type != stated.Type {
			targets[to.Hash] = true
		}
	}
	return targets
}

// search is one way to tell versions apart.
type search struct {
	node           func(Version) Version
	isStart, isEnd func(Version) bool
}

func (s search) run(x Index, unwanted func(repodata.Type) bool) (Chain, bool) {
	// All starts are the zero Version, which no link has. So a chain has at least one
	// link even when its ends are the same node.
	ways := graph.Search(x, func(link Link) (from, to Version, cost int64) {
		if !s.isStart(link.From) {
			from = s.node(link.From)
		}
		return from, s.node(link.To), link.Cost(unwanted)
	}, Version{})
	for _, end := range ways.Reached[1:] {
		if s.isEnd(end) {
			chain := Chain{Links: ways.To(end)}
			for _, link := range chain.Links {
				chain.Cost += link.Cost(unwanted)
			}
			return chain, true
		}
	}
	return Chain{}, false
}
