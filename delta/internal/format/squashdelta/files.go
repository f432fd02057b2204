package squashdelta

import (
	"context"
	"encoding/hex"
	"maps"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
)

var _ format.Replicable = (*index)(nil)

// Files implements [format.Replicable]. Others' mirrors, such as Gentoo's, list weeks of
// images in two compressions, so a copy of one takes only what a client would.
func (x *index) Files(_ context.Context, job *format.CopyJob) (files []format.File, err error) {
	role := format.Optional
	if job.All || x.sums.Serial > 0 {
		role = format.Needed
	}
	add := func(file format.File, role format.Role) {
		file.Role = role
		files = append(files, file)
	}
	for _, version := range slices.Backward(x.versions()) {
		for _, image := range x.images[version] {
			release, file, role := x.release(version), format.ListedFile(image.name, image.sum), role
			if release.ID, release.Variant = hex.EncodeToString(image.sum[:]), image.variant; release == x.head.Release {
				role = format.Needed
			}
			file.Version, file.Write = release.Version, job.ImageWriter(release)
			add(file, role)
			if sum, listed := x.sums.Sums[slicedump.DumpName(image.name)]; listed {
				add(format.ListedFile(slicedump.DumpName(image.name), sum), role)
			}
		}
	}
	onTheWay := x.ancestors(x.head.Version)
	for _, version := range slices.Sorted(maps.Keys(x.deltas)) {
		if onTheWay[version] || x.images[version] != nil {
			for _, delta := range x.deltas[version] {
				file := format.ListedFile(delta.name, delta.sum)
				file.MaxSize = maxDeltaSize
				add(file, role)
			}
		}
	}
	return append(files, format.SumsFile(x.sums)), nil
}
