package squashdelta

import (
	"context"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
)

// prune takes out of the index the versions beyond Keep, and the deltas that lead
// to neither the new version nor the previous one.
func (p *publisher) prune() {
	kept := lastOf(p.history, p.Keep)
	for _, version := range p.history[:len(p.history)-1] {
		switch {
		case !slices.Contains(kept, version):
			p.stage.retire(p.index, p.repo.filesOf(version, p.history)...)
		case version != p.previous():
			p.stage.retire(p.index, p.repo.deltasTo(version, p.history)...)
		}
	}
}

// pruneEarly removes the versions that a publication would drop anyway, apart from
// the current one, and reports whether that made any room.
func pruneEarly(ctx context.Context, publication format.Publication) bool {
	p, err := newPublisher(publication)
	if err != nil {
		return false
	}
	listed := len(p.index.Sums)
	for _, version := range p.history[:max(len(p.history)-max(p.Keep, 2), 0)] {
		p.stage.retire(p.index, p.repo.filesOf(version, p.history)...)
	}
	if len(p.index.Sums) == listed {
		return false
	}
	p.index.Current = p.catalog.currentTokens("")
	p.Log.Warn(fmt.Sprintf("%s has no space left, so the versions beyond --keep are removed first", p.Mirror))
	return p.saveIndex(ctx) == nil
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
