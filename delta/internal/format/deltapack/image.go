package deltapack

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/snapshot"
)

const (
	// fetchTries allows for a bounded cache, which may evict an object before it is read.
	fetchTries = 16
	// settleDelay is how long after the last fetch an image checks whether it is complete.
	settleDelay = time.Second
)

// image is an open generation, and its own snapshot.
type image struct {
	*tree.Reader
	env      *format.Env
	dir      string
	manifest manifest
	depot    *depot
	demand   *demand
	starter  starter
	cancel   context.CancelFunc
	complete atomic.Bool
	healed   sync.Once

	// saving guards the manifest's file, and what that says. Damage clears only complete.
	saving        sync.Mutex
	savedComplete bool
	// counting guards what follows. It is taken before saving.
	counting  sync.Mutex
	counted   census
	countedAt uint64
	settle    *time.Timer
}

var (
	_ format.Image     = (*image)(nil)
	_ format.Trimmer   = (*image)(nil)
	_ snapshot.Partial = (*image)(nil)
)

func newImage(env *format.Env, dir string, m manifest) (*image, error) {
	d, err := openDepot(env)
	if err != nil {
		return nil, err
	}
	evicted, err := d.mayHaveEvicted(env)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	img := &image{
		env: env, dir: dir, manifest: m, depot: d, cancel: cancel, savedComplete: m.complete,
		demand: newDemand(ctx, newFetcher(d, env.Client, m), env.Quota.MaxGuess()),
	}
	img.starter.img = img
	img.complete.Store(m.complete)
	img.settle = time.AfterFunc(settleDelay, func() { img.Progress() })
	img.settle.Stop()
	img.Reader = tree.Open(img, m.Root)
	if d.store.AfterEviction(ctx, img.recheck); evicted {
		img.recheck()
	}
	return img, nil
}

// View implements [object.Source]. It fetches an object that is missing or damaged.
func (img *image) View(ref object.Ref, use func([]byte)) error {
	if img.depot.frames[ref.Address.Kind()].viewNearby(ref, use) {
		return nil
	}
	err := img.depot.View(ref, use)
	for try := 0; errors.Is(err, treeimage.ErrMissing) && try < fetchTries; try++ {
		// The object may be here, behind a damaged index. If healing fails, it is fetched.
		img.healed.Do(func() { _ = img.depot.store.Heal() })
		if !img.depot.has(ref) {
			if err := img.demand.get(img.starter.notice(ref)); err != nil {
				img.env.Report(err)
				return err
			}
			img.settle.Reset(settleDelay)
		}
		err = img.depot.View(ref, use)
	}
	if err != nil {
		return fmt.Errorf("object %s: %w", ref.Hash, err)
	}
	return nil
}

// ReadAt implements [snapshot.Snapshot].
func (img *image) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	n, err := img.Reader.ReadAt(file, p, off)
	if !img.Complete() {
		img.demand.guesser.earn(int64(n))
	}
	return n, err
}

// Snapshot implements [format.Image].
func (img *image) Snapshot() snapshot.Snapshot { return img }

// Complete implements [snapshot.Partial].
func (img *image) Complete() bool { return img.complete.Load() }

// Present implements [snapshot.Partial].
func (img *image) Present(file snapshot.Node) bool {
	e, err := img.Entry(file)
	if err != nil {
		return false
	}
	if !e.Ref.IsNode() {
		return e.Ref.IsZero() || img.depot.has(e.Ref)
	}
	return img.depot.holds(img.demand.ctx, e.Ref, object.Known{})
}

// Trim implements [format.Trimmer].
func (img *image) Trim() {
	img.Reader.Trim()
	img.depot.dropFrames()
}

// Close implements [format.Image].
func (img *image) Close() error {
	img.cancel()
	img.settle.Stop()
	img.demand.requests.Wait()
	// A count or a check that has begun ends before the store is closed; a later one does nothing.
	img.counting.Lock()
	defer img.counting.Unlock()
	img.saving.Lock()
	defer img.saving.Unlock()
	return nil
}

// Prefetch implements [format.Image].
func (img *image) Prefetch(ctx context.Context, paths []string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(img.demand.ctx, cancel)()
	if err := img.fetchBelow(ctx, paths); err != nil {
		if format.IsStale(err) {
			img.env.Report(err)
		}
		return err
	}
	_, err := img.count()
	return errors.Join(err, img.depot.store.Flush())
}

func (img *image) fetchBelow(ctx context.Context, paths []string) error {
	var roots []object.Ref
	if len(paths) == 0 {
		roots = append(roots, img.manifest.Top)
	}
	// The directories on the way to the paths, and to their hard links' first names, must stay too.
	onTheWay := &tracing{Source: img.demand.source(ctx)}
	snap := tree.Open(onTheWay, img.manifest.Root)
	var starts []snapshot.Node
	for _, path := range paths {
		node, err := format.Reach(snap, path)
		if err != nil {
			return err
		}
		e, err := snap.Entry(node)
		if err != nil {
			return err
		}
		starts, roots = append(starts, node), e.AppendRefs(roots)
	}
	keep := img.demand.keeping(img.env, img.dir)
	if _, err := img.demand.fill(ctx, roots, object.Known{}, keep); err != nil {
		return err
	}
	for _, start := range starts {
		if err := snapshot.Walk(snap, start, func(string, snapshot.Node, snapshot.Attr) error { return ctx.Err() }); err != nil {
			return err
		}
	}
	return img.demand.fetchAdmitted(ctx, onTheWay.read, keep)
}

// Progress implements [format.Image]. It counts the bytes of files as they are read.
func (img *image) Progress() (have, total int64) {
	total = max(img.manifest.Totals.Bytes, 1)
	if counted, _ := img.count(); !img.Complete() {
		return min(counted.bytes, total-1), total
	}
	return total, total
}

// count walks the tree, unless the store is as it was at the last walk, and records and
// announces it when nothing is missing any more.
func (img *image) count() (census, error) {
	img.counting.Lock()
	defer img.counting.Unlock()
	if img.Complete() || img.demand.ctx.Err() != nil {
		return img.counted, nil
	}
	if changes := img.depot.store.Changes() + 1; changes != img.countedAt {
		img.counted, img.countedAt = img.depot.count(img.manifest.Top, 0, map[object.Hash]census{}), changes
	}
	if img.counted.lacking {
		return img.counted, nil
	}
	if err := img.save(true); err != nil {
		return img.counted, err
	}
	if img.depot.store.Changes()+1 != img.countedAt {
		img.recheck()
	}
	if img.Complete() {
		img.env.Completed()
	}
	return img.counted, nil
}

func (img *image) save(complete bool) error {
	if err := img.depot.store.Flush(); err != nil {
		return err
	}
	img.saving.Lock()
	defer img.saving.Unlock()
	m := img.manifest
	m.complete = complete
	err := m.write(img.dir)
	if err == nil {
		img.savedComplete = complete
	}
	img.complete.Store(complete && err == nil)
	return err
}

// census is what a depot has of an object and all below it.
type census struct {
	bytes   int64
	lacking bool
}

func (d *depot) count(ref object.Ref, depth int, counted map[object.Hash]census) (c census) {
	const maxDepth, maxBytes = 1 << 13, 1 << 61
	if !d.has(ref) || depth > maxDepth {
		return census{lacking: true}
	}
	if !ref.IsNode() {
		return census{bytes: int64(ref.Size)}
	}
	if c, known := counted[ref.Hash]; known {
		return c
	}
	n, err := object.ReadNode(d, ref)
	if c.lacking = err != nil; err == nil {
		for _, child := range n.Refs {
			below := d.count(child, depth+1, counted)
			c = census{min(c.bytes+below.bytes, maxBytes), c.lacking || below.lacking}
		}
	}
	counted[ref.Hash] = c
	return c
}

// holds reports whether all that lies at and below root is here, given that the known trees are.
func (d *depot) holds(ctx context.Context, root object.Ref, known object.Known) bool {
	return object.Walk(ctx, d, []object.Ref{root}, known, func(level []object.Ref) error {
		for _, ref := range level {
			if !d.has(ref) {
				return treeimage.ErrMissing
			}
		}
		return nil
	}) == nil
}
