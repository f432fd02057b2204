// Package image opens filesystem images as snapshots.
package image

import (
	"io"

	"github.com/deltafs/deltafs/internal/squashfs"
	"github.com/deltafs/deltafs/snapshot"
)

// Open reads a SquashFS image of the given size. The snapshot reads from r on demand
// and holds no other resource, so close r when done with it.
func Open(r io.ReaderAt, size int64) (snapshot.Snapshot, error) {
	reader, err := squashfs.Open(r, size)
	if err != nil {
		return nil, err
	}
	return reader, nil
}
