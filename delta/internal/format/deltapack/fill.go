package deltapack

import (
	"context"
	"errors"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

// leafBatch bounds the leaves that wait in memory to be fetched together.
const leafBatch = 1 << 18

// source is the depot, mended from the packs where it lacks an object.
func (f *fetcher) source(ctx context.Context) object.Source {
	return object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		err := f.depot.View(ref, use)
		for try := 0; errors.Is(err, packs.ErrMissing) && try < fetchTries; try++ {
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

// fetchNodes fetches, in few requests, the nodes that can be reached without those that are lost.
func (f *fetcher) fetchNodes(ctx context.Context, roots []object.Ref, lost func(object.Ref) bool) error {
	readable := object.SourceFunc(func(ref object.Ref, use func([]byte)) error {
		if lost(ref) {
			return object.ErrSkip
		}
		return f.source(ctx).View(ref, use)
	})
	return object.Walk(ctx, readable, roots, object.Known{}, func(level []object.Ref) error {
		return f.fetchAll(ctx, slices.DeleteFunc(slices.Clone(level), func(ref object.Ref) bool { return !ref.IsNode() || lost(ref) }))
	})
}

func (f *fetcher) fetchAdmitted(ctx context.Context, refs []object.Ref, admit admission) error {
	if err := admit(ctx, refs); err != nil {
		return err
	}
	return f.fetchAll(ctx, refs)
}

// admission is asked before objects are fetched in bulk, and may refuse them.
type admission func(ctx context.Context, refs []object.Ref) error

// pinning returns the admission that spares objects from eviction while a generation is in use.
func (f *fetcher) pinning(generationDir string) admission {
	return func(ctx context.Context, refs []object.Ref) error {
		if !f.depot.Store.Quota().Evicts() || len(refs) == 0 {
			return nil
		}
		missing, err := f.storedSize(ctx, refs)
		if err != nil {
			return err
		}
		keys := make([]packs.Key, len(refs))
		for i, ref := range refs {
			keys[i] = packs.Key(ref.Hash)
		}
		return f.depot.Store.Pin(ctx, generationDir, keys, missing)
	}
}

// reserve is the admission that refuses what a bounded cache cannot hold.
func (f *fetcher) reserve(ctx context.Context, refs []object.Ref) error {
	q := f.depot.Store.Quota()
	if q == nil {
		return nil
	}
	missing, err := f.storedSize(ctx, refs)
	if err != nil || missing == 0 {
		return err
	}
	return q.Reserve(ctx, missing)
}

// storedSize estimates what the missing ones among the objects will add to the store.
func (f *fetcher) storedSize(ctx context.Context, refs []object.Ref) (size int64, err error) {
	const bookkeeping = 84 // An object's key in its bundle, and its row in the index.
	if !slices.ContainsFunc(refs, f.depot.Lacks) {
		return 0, nil
	}
	err = f.withLayout(ctx, func(layout *packfile.Layout) error {
		seen := map[object.Address]bool{}
		for _, ref := range refs {
			if pack, found := layout.Find(ref.Address); found && !seen[ref.Address] && f.depot.Lacks(ref) {
				seen[ref.Address] = true
				size += bookkeeping + int64(ref.Size)*pack.Size/max(pack.Plain, 1)
			}
		}
		return nil
	})
	return size, err
}
