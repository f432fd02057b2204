package pipeline

import (
	"cmp"
	"context"

	"golang.org/x/sync/errgroup"
)

// Each does work on the items, on at most limit at once. It starts no more after a failure,
// which ends the context of the others, and it fails if ctx ends.
func Each[T any](ctx context.Context, limit int, items []T, work func(ctx context.Context, index int, item T) error) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(limit)
	for i := 0; i < len(items) && running.Err() == nil; i++ {
		group.Go(func() error { return work(running, i, items[i]) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}
