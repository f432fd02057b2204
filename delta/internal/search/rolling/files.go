package rolling

import (
	"context"
	"errors"
	"io"
	"math"
	"os"

	"golang.org/x/sys/unix"
)

// SearchFiles is [Finder.Search] for one file after another.
func (f *Finder) SearchFiles(ctx context.Context, paths []string, found Found) error {
	for _, path := range paths {
		if err := f.searchFile(ctx, path, found); err != nil {
			return err
		}
	}
	return nil
}

// searchFile passes over long holes, which in a lazy file are most of it. Their edges may
// be the zeros of a wanted block.
func (f *Finder) searchFile(ctx context.Context, path string, found Found) error {
	file, err := os.Open(path)
	if err != nil {
		return nil // It only saves nothing.
	}
	defer file.Close()
	edge := int64(max(1<<20, f.run*f.hints.BlockSize))
	for start, end := int64(0), int64(0); ; {
		data, err := file.Seek(end, unix.SEEK_DATA)
		if err != nil && !errors.Is(err, unix.ENXIO) { // The filesystem cannot tell.
			end = math.MaxInt64 - edge
		}
		if last := err != nil; last || data-end > 2*edge {
			if err := f.Search(ctx, io.NewSectionReader(file, start, end+edge-start), found); err != nil || last {
				return err
			}
			start = data - edge
		}
		if end, err = file.Seek(data, unix.SEEK_HOLE); err != nil {
			return nil
		}
	}
}
