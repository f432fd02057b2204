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
	"github.com/deltafs/deltafs/delta/internal/store/packs"
	"github.com/deltafs/deltafs/snapshot"
)

// image is an open generation, and its own snapshot. It is complete, unless the disk has damaged it.
type image struct {
	*tree.Reader
	env     *format.Env
	dir     string
	objects objects
	// manifest is replaced by a repair, and firstTop is the top that the reader goes on asking for.
	manifest atomic.Pointer[manifest]
	firstTop object.Ref
	ctx      context.Context
	cancel   context.CancelFunc
	detach   func()
	damaged  atomic.Bool

	// repairing guards what follows.
	repairing  sync.Mutex
	repairedAt time.Time
	repairErr  error
}

var (
	_ format.Image     = (*image)(nil)
	_ format.Image     = (*image)(nil)
	_ snapshot.Partial = (*image)(nil)
	_ snapshot.Spanner = (*image)(nil)
)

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
	img.ctx, img.cancel = context.WithCancel(context.Background())
	img.detach = img.objects.Store.Attach(&packs.User{Dir: img.dir})
	return img, nil
}

// Snapshot implements [format.Image].
func (img *image) Snapshot() snapshot.Snapshot { return img }

// Complete implements [snapshot.Partial].
func (img *image) Complete() bool { return !img.damaged.Load() }

// Present implements [snapshot.Partial].
func (img *image) Present(snapshot.Node) bool { return img.Complete() }

// Progress implements [format.Image].
func (img *image) Progress() (have, total int64) {
	total = max(img.Reader.Totals().Bytes, 1)
	return total, total
}

// Prefetch implements [format.Image]. Everything is here, so it only checks the paths.
func (img *image) Prefetch(_ context.Context, paths []string) error {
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

// Close implements [format.Image].
func (img *image) Close() error {
	img.cancel()
	img.detach()
	return nil
}
