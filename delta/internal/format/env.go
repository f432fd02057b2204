package format

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/quota"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/snapshot/container"
)

// Env is what a generation needs from the syncer, while it is built and while it
// is open. No field but Quota is nil.
type Env struct {
	Cache *cache.Cache
	// Client reads the mirrors' directory: the one holding the file, when the
	// source names a file.
	Client *fetch.Client
	// Log takes what a user should know, at Info and Warn.
	Log *slog.Logger
	// Trouble reports a failure on a reader's behalf, for status. With stale, the
	// mirror no longer has what this generation needs, and a sync starts. It does
	// not block.
	Trouble func(err error, stale bool)
	// Completed reports that a lazy image has become complete. It does not block.
	Completed func()
	Shared    *Shared
	// Quota bounds the cache. It is nil, and still usable, when there is no bound.
	Quota *quota.Quota
	// LocalPath, if set, leads to a local image that may have lost its own name.
	LocalPath string
	// Choice says which SquashFS of an image file is served.
	Choice container.Choice
}

// Report passes a failure to Trouble, unless the work was merely given up.
func (e *Env) Report(err error) {
	if !errors.Is(err, context.Canceled) {
		e.Trouble(err, IsStale(err))
	}
}

const scratchDir = "scratch"

// ScratchDir returns a directory for files that only the building needs. It
// survives a failed attempt, and is removed before the commit.
func (j *Job) ScratchDir() (string, error) {
	dir := filepath.Join(j.Dir, scratchDir)
	return dir, os.MkdirAll(dir, 0o700)
}

// RemoveScratch removes the scratch directory.
func (j *Job) RemoveScratch() error { return os.RemoveAll(filepath.Join(j.Dir, scratchDir)) }

// Store holds content that generations share.
type Store interface {
	// Collect frees what the generations in the given directories do not need. The
	// syncer calls it after a successful update, never during a job; readers of
	// those generations may be active.
	Collect(generationDirs []string) error
	io.Closer
}

// Shared keeps a cache's one open Store. The zero value is ready for use.
type Shared struct {
	mu    sync.Mutex
	store Store
}

// OpenStore returns the cache's store, calling open with its directory, which may
// not exist, the first time. The syncer closes it.
func OpenStore[S Store](env *Env, open func(dir string) (S, error)) (S, error) {
	shared := env.Shared
	shared.mu.Lock()
	defer shared.mu.Unlock()
	if shared.store == nil {
		store, err := open(env.Cache.StoreDir())
		if err != nil {
			return store, err
		}
		shared.store = store
	}
	store, ok := shared.store.(S)
	if !ok {
		return store, fmt.Errorf("the cache's store is open as a %T", shared.store)
	}
	return store, nil
}

// Store returns the store if it is open, or nil.
func (s *Shared) Store() Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.store
}
