// Package image opens filesystem images as snapshots.
package image

import (
	"io"

	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/container"
)

// Open reads a SquashFS or ISO 9660 image of the given size. A SquashFS may also lie
// behind an AppImage's program, or in one partition of a disk image; for any other
// place, pass an [io.SectionReader]. The snapshot reads from r on demand and holds no
// other resource, so close r when done with it.
func Open(r io.ReaderAt, size int64) (snapshot.Snapshot, error) {
	return container.Open(r, size, container.Choice{})
}
