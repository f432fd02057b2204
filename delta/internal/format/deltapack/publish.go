package deltapack

import (
	"context"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/publisher"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

var (
	_ publish.Publisher = Format{}
	_ publisher.Origin  = (*image)(nil)
)

// Traits implements [publish.Publisher].
func (Format) Traits() publish.Traits {
	return publish.Traits{Default: true, AnyStore: true, Dated: true, KeepFor: 14 * 24 * time.Hour}
}

// Survey implements [publish.Publisher].
func (Format) Survey(ctx context.Context, job *publish.Job) ([]publish.Repository, error) {
	return publisher.Survey(ctx, job)
}

// Plan implements [publish.Publisher].
func (f Format) Plan(ctx context.Context, job *publish.Job) (publish.Plan, error) {
	return publisher.Plan(ctx, job, f.Profiles)
}

// Version implements [publisher.Origin].
func (img *image) Version() tree.Root { return img.manifest.Root }

// FetchObjects implements [publisher.Origin].
func (img *image) FetchObjects(ctx context.Context, refs []object.Ref) error {
	return img.demand.fetchAll(ctx, refs)
}
