package git

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
	"github.com/deltafs/deltafs/delta/internal/store/generation"
	"github.com/deltafs/deltafs/snapshot"
)

// image is an open generation, and its own snapshot. It is complete, unless the disk has damaged it.
type image struct {
	*tree.Reader
	*generation.Generation
	env     *format.Env
	dir     string
	objects objects
	// manifest is replaced by a repair, and firstTop is the top that the reader goes on asking for.
	manifest atomic.Pointer[manifest]
	firstTop object.Ref

	// repairing guards what follows.
	repairing  sync.Mutex
	repairedAt time.Time
	repairErr  error
}

var _ interface {
	format.Image
	snapshot.Partial
	snapshot.Spanner
} = (*image)(nil)

// Open implements [format.Format].
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	img := &image{env: env, dir: env.Cache.GenerationDir(gen.Key)}
	m, err := readManifest(img.dir)
	if err != nil {
		return nil, err
	}
	if img.objects, err = openObjects(env); err != nil {
		return nil, err
	}
	img.manifest.Store(m)
	root := m.Root
	root.Totals.Xattrs = snapshot.XattrsUnsupported
	img.firstTop, img.Reader = m.Top, tree.Open(img, root)
	img.ReadPlain = img.objects.ReadPlain
	img.Generation = generation.Open(generation.Config{
		Env: env, Store: img.objects.Store, Dir: img.dir, Bytes: m.Totals.Bytes, Complete: true,
		ManifestName: manifestName, Manifest: func(bool) []byte { return img.manifest.Load().encode() },
		Fetch: img.checkPaths, Check: img.check,
		Count:  func(context.Context) (int64, bool) { return img.objects.Count(img.top()) },
		HasAll: func(ctx context.Context) bool { return img.objects.Holds(ctx, img.top(), object.Known{}) },
	})
	return img, nil
}

func (img *image) top() object.Ref { return img.manifest.Load().Top }

// Snapshot implements [format.Image].
func (img *image) Snapshot() snapshot.Snapshot { return img }

// Present implements [snapshot.Partial].
func (img *image) Present(snapshot.Node) bool { return img.Complete() }

// checkPaths is all that a prefetch has to do, since everything is here.
func (img *image) checkPaths(_ context.Context, paths []string) error {
	for _, path := range paths {
		if _, err := snapshot.Resolve(img.Reader, path); err != nil {
			return err
		}
	}
	return nil
}

// Trim implements [format.Image].
func (img *image) Trim() {
	img.Reader.Trim()
	img.objects.DropFrames()
}
