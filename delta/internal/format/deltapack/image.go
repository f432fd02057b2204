package deltapack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/depot"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/delta/internal/store/generation"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/snapshot"
)

// fetchTries allows for a bounded cache, which may evict an object before it is read.
const fetchTries = 16

// image is an open generation, and its own snapshot.
type image struct {
	*tree.Reader
	*generation.Generation
	env      *format.Env
	dir      string
	manifest manifest
	depot    *depot.Depot
	demand   *demander
	cached   cachedTree
	starter  starter
	healed   sync.Once
}

var _ interface {
	format.Image
	snapshot.Partial
	snapshot.Cacher
	snapshot.Spanner
} = (*image)(nil)

func newImage(env *format.Env, dir string, m manifest) (*image, error) {
	d, err := depot.Open(env)
	if err != nil {
		return nil, err
	}
	img := &image{env: env, dir: dir, manifest: m, depot: d}
	img.demand = &demander{fetcher: newFetcher(d, env.Client, m), guesser: newGuesser(env.Quota.MaxGuess())}
	img.starter.img, img.Reader = img, tree.Open(img, m.Root)
	img.cached = cachedTree{tree.Open(object.SourceFunc(d.ViewNearby), m.Root), img.demand.guesser}
	img.ReadPlain, img.cached.ReadPlain = d.ReadPlain, d.ReadPlain
	img.Generation = generation.Open(generation.Config{
		Env: env, Store: d.Store, Dir: dir, Bytes: m.Totals.Bytes, Complete: m.complete,
		ManifestName: manifestName, Manifest: m.encode, Fetch: img.fetchBelow, Check: img.check,
		Count:  func(context.Context) (int64, bool) { return d.Count(m.Top) },
		HasAll: func(ctx context.Context) bool { return d.Holds(ctx, m.Top, object.Known{}) },
		Spare:  func(pinned bool, visit func(packs.Key)) { d.SpareRoot(m.Root, pinned, visit) },
	})
	return img, nil
}

// View implements [object.Source]. It fetches an object that is missing or damaged.
func (img *image) View(ref object.Ref, use func([]byte)) error {
	err := img.depot.ViewNearby(ref, use)
	for try := 0; errors.Is(err, packs.ErrMissing) && try < fetchTries; try++ {
		// The object may be here, behind a damaged index. If healing fails, it is fetched.
		img.healed.Do(func() { _ = img.depot.Store.Heal() })
		if img.depot.Lacks(ref) {
			if err := img.Miss(func() error { return img.demand.get(img.Context(), img.starter.notice(ref)) }); err != nil {
				return err
			}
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

// Cached implements [snapshot.Cacher].
func (img *image) Cached() snapshot.Snapshot { return img.cached }

// cachedTree has decoded pages of its own, since readers that share the loading of one share its error too.
type cachedTree struct {
	*tree.Reader
	guesser *guesser
}

func (c cachedTree) ReadAt(file snapshot.Node, p []byte, off int64) (int, error) {
	n, err := c.Reader.ReadAt(file, p, off)
	if err == nil || errors.Is(err, io.EOF) { // A read that fails here is made again, and earns then.
		c.guesser.earn(int64(n))
	}
	return n, err
}

func (img *image) check(ctx context.Context, v *generation.Verification) error {
	matches := func(ref object.Ref, data []byte) bool { return object.Sum(data) == ref.Hash }
	return img.depot.Verify(ctx, img.manifest.Top, v, matches, img.demand.fetchAll)
}

// Snapshot implements [format.Image].
func (img *image) Snapshot() snapshot.Snapshot { return img }

// Present implements [snapshot.Partial].
func (img *image) Present(file snapshot.Node) bool {
	e, err := img.Entry(file)
	if err != nil {
		return false
	}
	if !e.Ref.IsNode() {
		return e.Ref.IsZero() || img.depot.Has(e.Ref)
	}
	return img.depot.Holds(img.Context(), e.Ref, object.Known{})
}

// Trim implements [format.Image].
func (img *image) Trim() {
	img.Reader.Trim()
	img.cached.Trim()
	img.depot.DropFrames()
}

// Close implements [format.Image].
func (img *image) Close() error {
	defer img.demand.frames.Close()
	return img.Generation.Close()
}

func (img *image) fetchBelow(ctx context.Context, paths []string) error {
	var roots []object.Ref
	if len(paths) == 0 {
		roots = append(roots, img.manifest.Top)
	}
	// The directories on the way to the paths, and to their hard links' first names, must stay too.
	onTheWay := &depot.Trace{Source: img.demand.source(ctx)}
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
	pin := img.demand.pinning(img.dir)
	if _, err := img.demand.fill(ctx, roots, object.Known{}, pin); err != nil {
		return err
	}
	for _, start := range starts {
		if err := snapshot.Walk(snap, start, func(string, snapshot.Node, snapshot.Attr) error { return ctx.Err() }); err != nil {
			return err
		}
	}
	return img.demand.fetchAdmitted(ctx, onTheWay.Read, pin)
}
