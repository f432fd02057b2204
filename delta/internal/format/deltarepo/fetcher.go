package deltarepo

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/mirrorlist"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// fetcher downloads a file from the mirrors, or else from the xml:base that its
// locator holds.
type fetcher struct{ client *fetch.Client }

// Fetch implements [treeimage.Fetcher].
func (f fetcher) Fetch(ctx context.Context, store *treeimage.Store, file treeimage.File) error {
	return f.eachPlace(file, func(client *fetch.Client) error { return store.Download(ctx, client, file.Path, file.Content) })
}

func (f fetcher) size(ctx context.Context, file treeimage.File) (size int64, err error) {
	err = f.eachPlace(file, func(client *fetch.Client) (err error) {
		size, err = client.Size(ctx, file.Path)
		return err
	})
	return size, err
}

func (f fetcher) eachPlace(file treeimage.File, try func(*fetch.Client) error) error {
	err := try(f.client)
	if err == nil || len(file.Locator) == 0 {
		return err
	}
	elsewhere, baseErr := f.client.At(string(file.Locator))
	if baseErr != nil {
		return err
	}
	return try(elsewhere)
}

const (
	// mirrorsFile, in a generation's directory, has the listed mirrors, one on each line.
	mirrorsFile = "mirrors"
	// relistAfter is the least time between two readings of a list for one generation.
	relistAfter = time.Minute
)

// listed is the mirrors that a list has named.
type listed struct {
	client *fetch.Client
	urls   []string
}

// remember keeps the mirrors with a generation. A nil l has none to keep.
func (l *listed) remember(dir string) error {
	if l == nil {
		return nil
	}
	return durable.WriteFile(filepath.Join(dir, mirrorsFile), []byte(strings.Join(l.urls, "\n")+"\n"), 0o600)
}

// listedFetcher downloads from the mirrors that a generation remembers. A release's
// repository can outlive its mirrors, so when they all fail it reads the list again.
type listedFetcher struct {
	env *format.Env
	// dir is the generation's directory, and name that of the list.
	dir, name string

	mu       sync.Mutex
	mirrors  *listed // Nil while none is known.
	relisted time.Time
}

func newListedFetcher(env *format.Env, dir, name string) (*listedFetcher, error) {
	f := &listedFetcher{env: env, dir: dir, name: name}
	data, err := bounded.ReadFile(filepath.Join(dir, mirrorsFile), mirrorlist.MaxSize)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	urls := strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' })
	if client, err := env.Client.At(urls...); err == nil && len(urls) > 0 {
		f.mirrors = &listed{client, urls}
	}
	return f, nil
}

// Fetch implements [treeimage.Fetcher].
func (f *listedFetcher) Fetch(ctx context.Context, store *treeimage.Store, file treeimage.File) (err error) {
	f.mu.Lock()
	known := f.mirrors
	f.mu.Unlock()
	if known != nil {
		if err = (fetcher{known.client}).Fetch(ctx, store, file); !format.IsStale(err) && !errors.Is(err, fetch.ErrUnavailable) {
			return err
		}
	}
	current, listErr := f.relist(ctx)
	if current == known {
		return cmp.Or(err, listErr)
	}
	return fetcher{current.client}.Fetch(ctx, store, file)
}

// relist returns the mirrors that the list names now, or else those that are known.
func (f *listedFetcher) relist(ctx context.Context) (*listed, error) {
	f.mu.Lock()
	known, due := f.mirrors, f.mirrors == nil || time.Since(f.relisted) >= relistAfter
	f.mu.Unlock()
	if !due {
		return known, nil
	}
	list, err := readList(ctx, f.env.Client, f.name)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.relisted = time.Now()
	if err != nil || f.mirrors != nil && slices.Equal(list.Mirrors, f.mirrors.urls) {
		return f.mirrors, err
	}
	client, err := f.env.Client.At(list.Mirrors...)
	if err != nil {
		return f.mirrors, err
	}
	f.mirrors = &listed{client, list.Mirrors}
	_ = f.mirrors.remember(f.dir) // If it fails, the next process reads the list again.
	return f.mirrors, nil
}
