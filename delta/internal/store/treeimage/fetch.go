package treeimage

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format"
)

const (
	// parallelFetches is how many files a prefetch or an eager update asks for at once.
	parallelFetches = 8
	// settleDelay is the quiet time after which a lazy image looks whether it is complete.
	settleDelay = time.Second
	// maxEvictions bounds how often one read fetches what is evicted before its turn.
	maxEvictions = 16
)

// Fetcher supplies content that the store lacks.
type Fetcher interface {
	// Fetch puts the file's content into the store, and may read and put other
	// content on the way. It is called for several files at once, and must fail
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
	if errors.Is(cause, errRotten) {
		img.env.Log.Warn("fetching a damaged file again", "path", file.Path)
	}
	img.complete.Store(false)
	img.waiting.Add(1)
	defer img.waiting.Add(-1)
	if err := img.fetchAndRead(file, p, off); err != nil {
		img.env.Report(err)
		// The cause is flattened, or a file that the mirror lacks would look like a missing name.
		return errors.New(err.Error())
	}
	img.settleSoon()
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
		err := img.fetch(img.ctx, file)
		if err == nil {
			err = img.store.read(file.key(), file.Size, p, off)
		}
		if !errors.Is(err, ErrMissing) || !img.store.quota.Evicts() || tries == maxEvictions {
			return err
		}
	}
}

// fetch brings a file into the store. Callers that want the same content share one fetch.
func (img *Image) fetch(ctx context.Context, file File) error {
	k := file.key()
	for !img.store.Has(file.Content) {
		img.mu.Lock()
		f, shared := img.flights[k]
		if !shared {
			f = &flight{done: make(chan struct{})}
			img.flights[k] = f
		}
		img.mu.Unlock()
		if !shared {
			f.err = img.fetchAlone(ctx, file)
			f.abandoned = ctx.Err() != nil
			img.mu.Lock()
			delete(img.flights, k)
			img.mu.Unlock()
			close(f.done)
			return f.err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-f.done:
			if !f.abandoned {
				return f.err
			}
		}
	}
	return nil
}

// flight is a fetch under way.
type flight struct {
	done chan struct{}
	err  error
	// abandoned means that the caller gave up, so that err says nothing to others.
	abandoned bool
}

func (img *Image) fetchAlone(ctx context.Context, file File) error {
	if img.store.Has(file.Content) {
		return nil
	}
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

// Prefetch implements [format.Image].
func (img *Image) Prefetch(ctx context.Context, paths []string) error {
	if len(paths) == 0 {
		paths = []string{""}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(img.ctx, cancel)()
	if err := img.Keep(ctx, paths); err != nil {
		return err
	}
	if _, err := img.fetchBelow(ctx, paths); err != nil {
		if format.IsStale(err) {
			img.env.Report(err)
		}
		return err
	}
	if err := img.store.flush(); err != nil {
		return err
	}
	return img.noteIfComplete()
}

// fetchBelow fetches what is missing at or below the paths, and returns its size.
// Files that can be assembled from others wait for those.
func (img *Image) fetchBelow(ctx context.Context, paths []string) (missing int64, err error) {
	var assembled []File
	err = img.fetchAll(ctx, func(start func(File) error) error {
		for _, path := range paths {
			err := img.walkMissing(ctx, path, func(file File) error {
				missing += file.Size
				if file.blocks.size > 0 {
					if info, err := img.store.readBlocks(file); err == nil && len(info.alike) > 0 {
						assembled = append(assembled, file)
						return nil
					}
				}
				return start(file)
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return missing, img.fetchAll(ctx, func(start func(File) error) error {
		for _, file := range assembled {
			if err := start(file); err != nil {
				return err
			}
		}
		return nil
	})
}

// fetchAll fetches in parallel the files that list starts, until one fails.
func (img *Image) fetchAll(ctx context.Context, list func(start func(File) error) error) error {
	group, ctx := errgroup.WithContext(ctx)
	files := make(chan File, parallelFetches)
	for range parallelFetches {
		group.Go(func() error {
			for file := range files {
				img.yieldToReaders(ctx)
				if err := img.fetch(ctx, file); err != nil {
					return err
				}
			}
			return nil
		})
	}
	group.Go(func() error {
		defer close(files)
		return list(func(file File) error {
			select {
			case files <- file:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	})
	return group.Wait()
}

func (img *Image) yieldToReaders(ctx context.Context) {
	for img.waiting.Load() > 0 && ctx.Err() == nil {
		time.Sleep(5 * time.Millisecond)
	}
}
