package deltapack

import (
	"context"
	"errors"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// leafBatch bounds the leaves that wait in memory to be fetched together.
const leafBatch = 1 << 18

// source is the depot, mended from the packs where it lacks an object.
func (f *fetcher) source(ctx context.Context) object.Source {
	return object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		err := f.depot.View(ref, use)
		for try := 0; errors.Is(err, treeimage.ErrMissing) && try < fetchTries; try++ {
			if err = f.fetchAll(ctx, []object.Ref{ref}); err == nil {
				err = f.depot.View(ref, use)
			}
		}
		return err
	})
}

// fill fetches all that is missing at and below the roots, and returns the nodes that it went through.
func (f *fetcher) fill(ctx context.Context, roots []object.Ref, known object.Known, admit admission) (nodes map[object.Hash]struct{}, err error) {
	nodes = map[object.Hash]struct{}{}
	// Leaves wait for those of later levels, which lie between them in the packs.
	var leaves []object.Ref
	err = object.Walk(ctx, f.source(ctx), roots, known, func(level []object.Ref) error {
		var wanted []object.Ref
		for _, ref := range level {
			if ref.IsNode() {
				nodes[ref.Hash], wanted = struct{}{}, append(wanted, ref)
			} else if leaves = append(leaves, ref); len(leaves) == leafBatch {
				if err := f.fetchAdmitted(ctx, leaves, admit); err != nil {
					return err
				}
				leaves = leaves[:0]
			}
		}
		return f.fetchAdmitted(ctx, wanted, admit)
	})
	if err != nil {
		return nil, err
	}
	return nodes, f.fetchAdmitted(ctx, leaves, admit)
}

func (f *fetcher) fetchAdmitted(ctx context.Context, refs []object.Ref, admit admission) error {
	if err := admit(ctx, refs); err != nil {
		return err
	}
	return f.fetchAll(ctx, refs)
}
