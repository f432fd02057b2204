package deltapack

import (
	"context"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/publisher"
	"github.com/deltafs/deltafs/delta/internal/publish"
)

var _ publish.Publisher = Format{}

// Traits implements [publish.Publisher].
func (Format) Traits() publish.Traits { return publish.Traits{Default: true, AnyStore: true} }

// Survey implements [publish.Publisher]. The index's history gives the versions.
func (Format) Survey(_ context.Context, job *publish.Job) (found []publish.Repository, err error) {
	for name := range packfile.Catalogs(job.Index.Sums) {
		found = append(found, publish.Repository{Name: name})
	}
	return found, nil
}

// Write implements [publish.Publisher].
func (f Format) Write(ctx context.Context, job *publish.Job) (publish.Edition, error) {
	return publish.Edition{}, publisher.Write(ctx, job, f.Profiles)
}
