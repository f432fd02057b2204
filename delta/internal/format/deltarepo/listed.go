package deltarepo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/mirrorlist"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/bounded"
	"github.com/deltafs/deltafs/internal/base/durable"
)

// imageExtensions mark files that are not worth a look.
var imageExtensions = strings.Fields(".sqfs .squashfs .sqsh .sfs .iso .img .raw .snap .appimage .erofs .qcow2 .zsync .gz .xz .zst .bz2 .lz4 .zip")

// listed is the mirrors that a list has named, with a client for them.
type listed struct {
	*mirrorlist.List
	client *fetch.Client
}

// readList fetches a mirror list or a metalink.
func readList(ctx context.Context, client *fetch.Client, name string) (*listed, error) {
	data, err := client.Get(ctx, name, mirrorlist.MaxSize, nil)
	if err != nil {
		return nil, err
	}
	l := &listed{}
	if l.List, err = mirrorlist.Parse(data); err == nil {
		l.client, err = client.At(l.Mirrors...)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", client.URL(name), err)
	}
	return l, nil
}

// expand returns, as its error, the mirrors of the list that the source names.
func expand(ctx context.Context, src *format.Source) error {
	if slices.Contains(imageExtensions, strings.ToLower(path.Ext(src.File))) {
		return format.ErrAbsent
	}
	list, err := readList(ctx, src.Mirror, src.File)
	if format.IsStale(err) || errors.Is(err, mirrorlist.ErrNotAList) {
		return format.ErrAbsent // A file above the limit counts as a bad one.
	}
	if err != nil {
		return err
	}
	if src.Keyring == nil && !src.NoVerify && !list.HasHashes() {
		return fmt.Errorf("%s is a mirror list whose mirrors are remote, so give --keyring to check their signature, or --no-verify", src.Mirror.URL(src.File))
	}
	return &format.MirrorList{Mirrors: list.client, ReadIndex: func(ctx context.Context, mirror *fetch.Client) (format.Index, error) {
		o, err := readOrigin(ctx, src, mirror)
		if err != nil {
			return nil, err
		}
		if o.head.Latest, err = list.Check(o.text); err != nil {
			return nil, fmt.Errorf("%s: %w", mirror.URL(repodata.RepomdPath), err)
		}
		o.list = list
		return o, nil
	}}
}

const (
	// mirrorsFile, in a generation's directory, has the listed mirrors, one on each line.
	mirrorsFile = "mirrors"
	// relistAfter is the least time between two readings of a list for one generation.
	relistAfter = time.Minute
)

// remember keeps the mirrors with a generation. A nil l has none to keep.
func (l *listed) remember(dir string) error {
	if l == nil {
		return nil
	}
	return durable.WriteFile(filepath.Join(dir, mirrorsFile), []byte(strings.Join(l.Mirrors, "\n")+"\n"), 0o600)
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
		f.mirrors = &listed{&mirrorlist.List{Mirrors: urls}, client}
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
	if err == nil && (f.mirrors == nil || !slices.Equal(list.Mirrors, f.mirrors.Mirrors)) {
		f.mirrors = list
		_ = list.remember(f.dir) // If it fails, the next process reads the list again.
	}
	return f.mirrors, err
}
