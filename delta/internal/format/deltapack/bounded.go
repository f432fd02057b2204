package deltapack

import (
	"context"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltapack/packfile"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// evictsName is a file in a store from which objects may have been evicted, in this
// process or an earlier one. A manifest there that says "complete" has to be checked.
const evictsName = "deltapack.evicts"

func (d *depot) mayHaveEvicted(env *format.Env) (bool, error) {
	path := filepath.Join(d.dir, evictsName)
	if _, err := os.Lstat(path); err == nil || !env.Quota.Evicts() {
		return err == nil, nil
	}
	return true, os.WriteFile(path, nil, privateFile)
}

// recheck records and announces it if a complete image has lost something.
func (img *image) recheck() {
	img.saving.Lock()
	defer img.saving.Unlock()
	ctx := img.demand.ctx
	if !img.savedComplete || img.depot.holds(ctx, img.manifest.Top, object.Known{}) || ctx.Err() != nil {
		return
	}
	img.complete.Store(false)
	m := img.manifest
	m.complete, img.savedComplete = false, false
	_ = m.write(img.dir) // Else the next process checks again.
	img.env.Quota.Incomplete(img.dir)
}

// admission is asked before objects are fetched in bulk, and may refuse them.
type admission func(ctx context.Context, refs []object.Ref) error

// keeping returns the admission that spares objects from eviction while a generation is current.
func (f *fetcher) keeping(env *format.Env, generationDir string) admission {
	return func(ctx context.Context, refs []object.Ref) error {
		if !env.Quota.Evicts() || len(refs) == 0 {
			return nil
		}
		missing, err := f.storedSize(ctx, refs)
		if err != nil {
			return err
		}
		keys := make([]treeimage.Key, len(refs))
		for i, ref := range refs {
			keys[i] = treeimage.Key(ref.Hash)
		}
		return f.depot.store.Keep(ctx, generationDir, keys, missing)
	}
}

// reserving returns the admission that refuses what a bounded cache cannot hold.
func (f *fetcher) reserving(env *format.Env) admission {
	return func(ctx context.Context, refs []object.Ref) error {
		if env.Quota == nil {
			return nil
		}
		missing, err := f.storedSize(ctx, refs)
		if err != nil || missing == 0 {
			return err
		}
		return env.Quota.Reserve(ctx, missing)
	}
}

// storedSize estimates what the missing ones among the objects will add to the store.
func (f *fetcher) storedSize(ctx context.Context, refs []object.Ref) (size int64, err error) {
	const bookkeeping = 84 // An object's key in its bundle, and its row in the index.
	if !slices.ContainsFunc(refs, f.depot.lacks) {
		return 0, nil
	}
	err = f.withLayout(ctx, func(layout *packfile.Layout) error {
		seen := map[object.Address]bool{}
		for _, ref := range refs {
			if pack, found := layout.Find(ref.Address); found && !seen[ref.Address] && f.depot.lacks(ref) {
				seen[ref.Address] = true
				size += bookkeeping + int64(ref.Size)*pack.Size/max(pack.Plain, 1)
			}
		}
		return nil
	})
	return size, err
}

// tracing is a source that notes what is read through it. It is not safe for concurrent use.
type tracing struct {
	object.Source
	read []object.Ref
}

func (t *tracing) View(ref object.Ref, use func([]byte)) error {
	t.read = append(t.read, ref)
	return t.Source.View(ref, use)
}
