package squashdelta

import (
	"slices"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
)

// prune takes out of the index the versions that are not kept, and the deltas that lead
// to neither the new version nor the previous one.
func (p *publisher) prune() {
	if p.Purge {
		p.Drop(p.listed(p.repo.deltasTo(p.Version, p.History))...)
	}
	for _, version := range p.History[:len(p.History)-1] {
		switch kept := slices.Contains(p.Latest(p.Kept), version); {
		case !kept && version == p.Previous():
			p.Retire(p.listed(p.repo.filesOf(version, p.History))...)
		case !kept:
			p.Drop(p.listed(p.repo.filesOf(version, p.History))...)
		case version != p.Previous():
			p.Drop(p.listed(p.repo.deltasTo(version, p.History))...)
		}
	}
}

// Shrink implements publish.Shrinker.
func (Format) Shrink(job *publish.Job) bool {
	p, err := newPublisher(job)
	if err != nil {
		return false
	}
	before := len(p.Index.Sums)
	for _, version := range p.History[:max(len(p.History)-max(p.Kept, 2), 0)] {
		p.Drop(p.listed(p.repo.filesOf(version, p.History))...)
	}
	p.Index.Current = p.catalog.currentTokens("")
	return len(p.Index.Sums) < before
}

// listed leaves out the files that the index never named, which may be somebody else's.
func (p *publisher) listed(names []string) []string {
	return slices.DeleteFunc(names, func(name string) bool {
		_, listed := p.Index.Sums[name]
		return !listed
	})
}

// filesOf names the images of a version, their dumps and the deltas to it, listed or not.
func (r *repository) filesOf(version string, history []string) []string {
	images := []string{imageName(r.name, version)}
	for _, twin := range r.images[version] {
		images = append(images, twin.name)
	}
	names := r.deltasTo(version, history)
	for _, image := range images {
		names = append(names, image, slicedump.DumpName(image))
	}
	return names
}

func (r *repository) deltasTo(version string, history []string) (names []string) {
	for _, from := range history {
		names = append(names, deltaName(r.name, from, version))
	}
	return names
}
