package format

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/delta/internal/store/packs"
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

// Shared keeps a cache's pack store, which holds the content that generations share, once
// one of them has needed it. The zero value is ready for use.
type Shared struct {
	// Incomplete, if set, hears that a generation which was complete has lost content.
	Incomplete func(generationDir string)

	mu    sync.Mutex
	store *packs.Store
}

// OpenStore returns the cache's pack store. The syncer collects and closes it.
func (e *Env) OpenStore() (_ *packs.Store, err error) {
	e.Shared.mu.Lock()
	defer e.Shared.mu.Unlock()
	if e.Shared.store == nil {
		e.Shared.store, err = packs.Open(e.Cache.StoreDir(), e.Quota, e.Shared.Incomplete)
	}
	return e.Shared.store, err
}

// Store returns the store if it is open, or nil.
func (s *Shared) Store() *packs.Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.store
}
