package dsync

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/sidecar/slicedump"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

var _ format.Replicable = (*index)(nil)

// Files implements [format.Replicable]. Links and empty directories are in the list alone.
func (x *index) Files(ctx context.Context, job *format.CopyJob) (files []format.File, err error) {
	var list []byte
	err = job.Obtain(ctx, x.head.Release, true, func(image format.Image, dir string) (err error) {
		list, err = os.ReadFile(filepath.Join(dir, listName))
		if err = cmp.Or(err, x.check(list)); err != nil {
			return fmt.Errorf("the list in %s: %w", dir, err)
		}
		files, err = treeimage.MirrorFiles(ctx, job, x.head.Release, image)
		return err
	})
	if err != nil {
		return nil, err
	}
	files = append(files, format.FileOf(x.file, format.IndexPart, list))
	if x.sums == nil {
		return files, nil
	}
	if sum, listed := x.sums.Sums[slicedump.DumpName(x.file)]; listed {
		files = append(files, format.ListedFile(slicedump.DumpName(x.file), sum))
	}
	return append(files, format.SumsFile(x.sums)), nil
}
