package speedupdate

import (
	"context"
	"os"
	"path/filepath"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

// image is a tree image that prefetches by the package, not by the file.
type image struct {
	*treeimage.Image
	env     *format.Env
	store   *treeimage.Store
	dir     string
	version string

	mu sync.Mutex
	// supplier is made when first needed, as it holds metadata.
	supplier *supplier
	// bulk is held while everything is fetched on a reader's behalf.
	bulk sync.Mutex
}

// Open implements [format.Format].
func (Format) Open(env *format.Env, gen cache.Generation) (format.Image, error) {
	store, err := treeimage.OpenStore(env)
	if err != nil {
		return nil, err
	}
	img := &image{env: env, store: store, dir: env.Cache.GenerationDir(gen.Key), version: gen.Version}
	if img.Image, err = treeimage.Open(env, img.dir, treeimage.FetchFunc(img.fetch)); err != nil {
		return nil, err
	}
	return img, nil
}

func (img *image) supply(ctx context.Context, store *treeimage.Store, wanted []file) error {
	img.mu.Lock()
	if img.supplier == nil {
		img.supplier = &supplier{client: img.env.Client, log: img.env.Log, goal: img.version, first: savedChain(img.dir)}
	}
	s := img.supplier
	img.mu.Unlock()
	return s.supply(ctx, store, wanted)
}

// savedChain reads what [update.saveChain] left. Without it, recovery does the work.
func savedChain(dir string) []*metadata {
	data, _ := os.ReadFile(filepath.Join(dir, packagesFile))
	saved, err := parseIndexFile(data)
	if err != nil {
		return nil
	}
	locate := func(name string) string { return filepath.Join(dir, name) }
	packages, err := chain(saved.Packages).load(func(e edge) (*metadata, error) {
		file, err := os.Open(locate(e.metadataName()))
		if err != nil {
			return nil, err
		}
		defer file.Close()
		return parseMetadata(file, e, nil)
	}, locate)
	if err != nil {
		return nil
	}
	return packages
}

func (img *image) fetch(ctx context.Context, store *treeimage.Store, f treeimage.File) error {
	if img.env.Client.IgnoresRange() { // Each file would cost a whole package.
		img.bulk.Lock()
		defer img.bulk.Unlock()
		if err := img.supplyBelow(ctx, store, []string{"."}); isFatal(err) {
			return err
		}
	}
	return img.supply(ctx, store, []file{fileOf(f)})
}

// Prefetch implements [format.Image]. The tree image deals with what is still
// missing afterwards, and so reports the errors that are not fatal.
func (img *image) Prefetch(ctx context.Context, paths []string) error {
	below := paths
	if len(below) == 0 {
		below = []string{"."}
	}
	if err := img.Pin(ctx, below); err != nil {
		return err
	}
	if err := img.supplyBelow(ctx, img.store, below); isFatal(err) {
		return err
	}
	return img.Image.Prefetch(ctx, paths)
}

func (img *image) supplyBelow(ctx context.Context, store *treeimage.Store, paths []string) error {
	var missing []file
	for _, path := range paths {
		err := img.WalkMissing(ctx, path, func(f treeimage.File) error {
			missing = append(missing, fileOf(f))
			return nil
		})
		if err != nil {
			return err
		}
	}
	if len(missing) == 0 {
		return nil
	}
	return img.supply(ctx, store, missing)
}

// Trim implements [format.Image].
func (img *image) Trim() {
	img.mu.Lock()
	img.supplier = nil
	img.mu.Unlock()
	img.Image.Trim()
}
