// Package image opens filesystem images as snapshots.
package image

import (
	"errors"
	"fmt"
	"io"

	"github.com/deltafs/deltafs/internal/filesystem/iso9660"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
	"github.com/deltafs/deltafs/snapshot"
)

// Open reads a SquashFS or ISO 9660 image of the given size. The snapshot reads from
// r on demand and holds no other resource, so close r when done with it.
func Open(r io.ReaderAt, size int64) (snapshot.Snapshot, error) {
	reader, err := squashfs.Open(r, size)
	if errors.Is(err, squashfs.ErrNotSquashFS) {
		return openISO(r, size, err)
	}
	if err != nil {
		return nil, err
	}
	return reader, nil
}

func openISO(r io.ReaderAt, size int64, notSquashFS error) (snapshot.Snapshot, error) {
	isISO, err := iso9660.Detect(r, size)
	if err != nil {
		return nil, err
	}
	if !isISO {
		return nil, fmt.Errorf("%w, nor an ISO 9660 one", notSquashFS)
	}
	reader, err := iso9660.Open(r, size)
	if err != nil {
		return nil, err
	}
	return reader, nil
}
