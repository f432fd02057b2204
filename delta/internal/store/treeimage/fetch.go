package treeimage

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/store/demand"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
)

const (
	// parallelFetches is how many files a prefetch or an eager update asks for at once.
	parallelFetches = 8
	// maxEvictions bounds how often one read fetches what is evicted before its turn.
	maxEvictions = 16
)

// Fetcher supplies content that the store lacks.
type Fetcher interface {
	// Fetch puts the file's content into the store that it is given, and may read and
	// put other content on the way. It is called for several files at once, and must fail
	// within a bounded time when no mirror answers. An error that matches format.ErrMismatch,
	// fetch.ErrCorrupt or fetch.ErrNotFound means that the mirror has moved on, and
	// starts a sync.
	Fetch(ctx context.Context, store *Store, file File) error
}

// FetchFunc makes a function a [Fetcher].
type FetchFunc func(ctx context.Context, store *Store, file File) error

// Fetch calls f.
func (f FetchFunc) Fetch(ctx context.Context, store *Store, file File) error {
	return f(ctx, store, file)
}

// readMissing serves a read that the store failed with cause.
func (img *Image) readMissing(file File, p []byte, off int64, cause error) error {
	if errors.Is(cause, packs.ErrDamaged) {
		img.env.Log.Warn("fetching a damaged file again", "path", file.Path)
	}
	defer img.fetches.Enter()()
	if err := img.Miss(func() error { return img.fetchAndRead(file, p, off) }); err != nil {
		// The cause is flattened, or a file that the mirror lacks would look like a missing name.
		return errors.New(err.Error())
	}
	return nil
}

func (img *Image) fetchAndRead(file File, p []byte, off int64) error {
	if file.blocks.size > 0 && file.Size >= blockwiseSize || img.store.isLarge(file.Content) {
		if err := img.readBlockwise(file, p, off); err != nil {
			return fmt.Errorf("%q: %w", file.Path, err)
		}
		return nil
	}
	for tries := 1; ; tries++ {
		err := img.fetch(img.Context(), file)
		if err == nil {
			err = img.store.packs.Read(file.key(), file.Size, p, off)
		}
		if !errors.Is(err, ErrMissing) || !img.store.quota.Evicts() || tries == maxEvictions {
			return err
		}
	}
}

type keys = demand.Set[packs.Key]

// fetch brings a file into the store. Callers that want the same content share one fetch.
func (img *Image) fetch(ctx context.Context, file File) error {
	k := file.key()
	here := func() bool { return file.Size == 0 || img.store.packs.Has(k) }
	return img.fetches.Fill(ctx, k, here, func() (keys, demand.Fetch[keys]) {
		return keys{k: true}, func(ctx context.Context, _ keys, _ func(func())) error { return img.fetchAlone(ctx, file) }
	})
}

func (img *Image) fetchAlone(ctx context.Context, file File) error {
	err := img.reuseBlocks(ctx, file)
	switch {
	case err != nil:
	case img.needsPart(file):
		err = img.fetchBlockwise(ctx, file)
	default:
		err = img.fetcher.Fetch(ctx, img.store, file)
	}
	if err == nil && !img.store.Has(file.Content) {
		err = ErrMissing
	}
	if err != nil {
		return fmt.Errorf("%q: %w", file.Path, err)
	}
	return nil
}

func (img *Image) pinAndFetch(ctx context.Context, paths []string) error {
	if len(paths) == 0 {
		paths = []string{""}
	}
	err := img.Pin(ctx, paths)
	if err == nil {
		_, err = img.fetchBelow(ctx, paths)
	}
	return err
}

// fetchBelow fetches what is missing at or below the paths, and returns its size.
// Files that can be assembled from others wait for those.
func (img *Image) fetchBelow(ctx context.Context, paths []string) (missing int64, err error) {
	postponed := false
	err = img.fetchMissing(ctx, paths, func(file File) bool {
		if missing += file.Size; file.blocks.size > 0 {
			if info, err := img.store.readBlocks(file); err == nil && len(info.alike) > 0 {
				postponed = true
				return false
			}
		}
		return true
	})
	if err == nil && postponed {
		err = img.fetchMissing(ctx, paths, func(File) bool { return true })
	}
	return missing, err
}

// fetchMissing fetches the chosen files in parallel, until one fails. It gives way to readers.
func (img *Image) fetchMissing(ctx context.Context, paths []string, chosen func(File) bool) error {
	group, ctx := errgroup.WithContext(ctx)
	// Workers keep their stacks, which a goroutine for each file would have to grow anew.
	files := make(chan File, parallelFetches)
	for range parallelFetches {
		group.Go(func() error {
			for file := range files {
				img.fetches.Yield(ctx)
				if err := img.fetch(ctx, file); err != nil {
					return err
				}
			}
			return nil
		})
	}
	start := func(file File) error {
		if chosen(file) {
			select {
			case files <- file:
			case <-ctx.Done():
			}
		}
		return ctx.Err()
	}
	group.Go(func() (err error) {
		defer close(files)
		for i := 0; i < len(paths) && err == nil; i++ {
			err = img.WalkMissing(ctx, paths[i], start)
		}
		return err
	})
	return group.Wait()
}
