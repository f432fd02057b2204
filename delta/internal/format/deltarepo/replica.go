package deltarepo

import (
	"context"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

var _ format.Replicable = (*origin)(nil)

// Files implements [format.Replicable]. It leaves out the deltas, for which nothing vouches.
func (o *origin) Files(ctx context.Context, job *format.CopyJob) ([]format.File, error) {
	var files []format.File
	err := job.Obtain(ctx, o.head.Release, false, func(image format.Image, _ string) (err error) {
		files, err = treeimage.MirrorFiles(ctx, job, o.head.Release, image)
		return err
	})
	if o.list != nil {
		job.Client = o.list.client
	}
	if len(o.signature) > 0 {
		files = append(files, format.FileOf(repodata.SignaturePath, format.IndexPart, o.signature))
	}
	return append(files, format.FileOf(repodata.RepomdPath, format.IndexPart, o.text)), err
}
