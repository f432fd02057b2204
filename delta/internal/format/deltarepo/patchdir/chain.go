package patchdir

import (
	"slices"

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
type Chain []Link

// Cost is [Link.Cost] for all of them.
func (c Chain) Cost(unwanted func(repodata.Type) bool) (cost int64) {
	for _, link := range c {
		cost += link.Cost(unwanted)
	}
	return cost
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
	search := func(byLabels bool, isEnd func(Version) bool) (Chain, bool) {
		// All starts are the zero Version, which no link has. So a chain has at least one
		// link even when its ends are the same node.
		ways := graph.Search(x, func(link Link) (from, to Version, cost int64) {
			if from, to = link.From, link.To; !byLabels {
				from, to = Version{Hash: from.Hash}, Version{Hash: to.Hash}
			}
			if from.Hash == hashes[from.Hash.Type] && (!byLabels || from.labels(ends.From)) {
				from = Version{}
			}
			return from, to, link.Cost(unwanted)
		}, Version{})
		if i := slices.IndexFunc(ways.Reached[1:], isEnd); i >= 0 {
			return ways.To(ways.Reached[1+i]), true
		}
		return nil, false
	}
	if chain, ok := search(true, func(v Version) bool { return v.labels(ends.To) }); ok {
		return chain, true
	}
	targets := x.targetHashes(ends.To)
	return search(false, func(v Version) bool { return targets[v.Hash] })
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
