package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// KeyRefresh is a value of [Options.KeyRefresh]. A refresh never adds a primary key to
// the keyring, and never changes its file: it takes the expiries, subkeys and
// revocations that those keys have signed, and keeps them in the cache.
type KeyRefresh string

// The values of [KeyRefresh].
const (
	// RefreshFromMirror, the default, reads the key file that [Publish] keeps on a mirror.
	RefreshFromMirror KeyRefresh = "mirror"
	// RefreshByWKD also asks the Web Key Directories of the keys' mail addresses.
	RefreshByWKD KeyRefresh = "wkd"
	RefreshOff   KeyRefresh = "off"
)

const (
	// refreshInterval is the longest that a running syncer goes without a refresh.
	refreshInterval = 24 * time.Hour
	refreshTimeout  = 15 * time.Second
	maxLookups      = 8
)

// ErrUntrusted matches the error for a cached version that the keyring does not vouch
// for, or that came from another source.
var ErrUntrusted = errors.New("not trusted")

// keys is a syncer's keyring, with what refreshes have added. With no path, it trusts anything.
type keys struct {
	path string
	// dir holds the refreshed keys.
	dir string
	// familiar is set when the cache was filled under the same file, as far as it records.
	familiar bool

	mu   sync.Mutex
	file pgp.KeyFile
	// keyring is the latest that could be read, and err why the latest try failed.
	keyring   *pgp.Keyring
	err       error
	refreshed time.Time
}

func newKeys(opts Options, c *cache.Cache) *keys {
	k := &keys{path: opts.Keyring, dir: c.KeysDir(), refreshed: time.Now()}
	if abs, err := abspath.Of(k.path); k.path != "" && err == nil {
		k.path = abs
	}
	k.file.Path = k.path
	k.familiar = cmp.Or(c.State().Keyring, k.path) == k.path
	_, _ = k.load() // An update reports the error.
	return k
}

// load reads the keyring anew, since keys are extended and revoked in place.
func (k *keys) load() (*pgp.Keyring, error) {
	if k.path == "" {
		return nil, nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	keyring, err := k.read()
	if k.err = err; err == nil {
		k.keyring = keyring
	}
	return keyring, err
}

func (k *keys) read() (*pgp.Keyring, error) {
	keyring, err := k.file.Load()
	if err != nil {
		return nil, err
	}
	return keyring, keyring.Recall(k.dir)
}

// vouchFor says why a generation may not be served. While the cache's own keyring is
// unreadable, as it may be at boot, what that has accepted stands.
func (k *keys) vouchFor(gen cache.Generation) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case k.path == "":
		return nil
	case gen.Signer == "":
		return errors.New("it was fetched without checking a signature")
	case k.keyring != nil:
		return k.keyring.Trusts(gen.Signer)
	case k.familiar:
		return nil
	}
	return k.err
}

// checkUsable says why no further index by this signer would be accepted.
func (k *keys) checkUsable(signer string) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.err != nil || k.keyring == nil {
		return k.err
	}
	return k.keyring.CheckExpiry(signer)
}

// merge takes in key files, and returns the fingerprints of the keys that they changed.
func (k *keys) merge(files [][]byte) (changed []string, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.refreshed = time.Now()
	if len(files) == 0 {
		return nil, nil
	}
	keyring, err := k.read() // The one in use may be shared.
	for _, data := range files {
		if err == nil {
			var more []string
			more, err = keyring.Refresh(data, k.dir)
			changed = append(changed, more...)
		}
	}
	slices.Sort(changed)
	return slices.Compact(changed), err
}

func (k *keys) overdue() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return time.Since(k.refreshed) > refreshInterval
}

// refreshKeys looks for news of the keys when it could matter: before a new index is
// believed, when a key fails, and daily. It reports whether there was any.
func (v *survey) refreshKeys(ctx context.Context, answers []answer) (bool, error) {
	if v.keyring == nil || v.opts.KeyRefresh == RefreshOff {
		return false, nil
	}
	due, signer := v.keys.overdue(), v.state.Newest.Signer
	var sources []keySource
	for _, a := range answers {
		keyFailed := errors.Is(a.err, pgp.ErrExpired) || errors.Is(a.err, pgp.ErrForeignKey) || errors.Is(a.err, pgp.ErrRevoked)
		if !a.heard || a.err != nil && !keyFailed {
			continue
		}
		due = due || keyFailed || v.isNews(a.offer)
		// An index without a serial is not of Publish's making, so a key file is unlikely.
		if keyFailed || a.offer.Head().Stamp.Serial != 0 {
			sources = append(sources, mirrorKeys(v.origin.rebase(a.mirror, a.offer.file), keyFailed))
		}
	}
	if !due {
		return false, nil
	}
	if addresses := v.keyring.Addresses(signer); v.opts.KeyRefresh == RefreshByWKD {
		for _, address := range addresses[:min(len(addresses), maxLookups)] {
			sources = append(sources, directoryKeys(address))
		}
	}
	files, failure := fetchKeys(ctx, sources)
	changed, err := v.keys.merge(files)
	if err != nil {
		return false, err
	}
	for _, key := range changed {
		v.opts.Log.Info(fmt.Sprintf("key %s was refreshed", key))
	}
	if failure != nil {
		v.opts.Log.Warn(failure.Error())
	}
	return len(changed) > 0, nil
}

// keySource fetches key files. Having none is no failure.
type keySource func(context.Context) ([][]byte, error)

// fetchKeys asks all sources at once.
func fetchKeys(ctx context.Context, sources []keySource) ([][]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
	defer cancel()
	files, failures := make([][][]byte, len(sources)), make([]error, len(sources))
	var fetching sync.WaitGroup
	for i, source := range sources {
		fetching.Go(func() { files[i], failures[i] = source(ctx) })
	}
	fetching.Wait()
	return slices.Concat(files...), cmp.Or(failures...)
}

// mirrorKeys reads a mirror's key file, which most mirrors lack. With insist it also asks
// past the caches, where an outdated copy could hide the news.
func mirrorKeys(mirror *fetch.Client, insist bool) keySource {
	return func(ctx context.Context) (files [][]byte, _ error) {
		_ = mirror.UntilGood(ctx, func(from *fetch.Client) error {
			data, err := from.Get(ctx, pgp.KeyFileName, pgp.MaxUpdateSize)
			if err != nil {
				return nil
			}
			if files = append(files, data); insist {
				return errRejected
			}
			return nil
		})
		return files, nil
	}
}

// directoryKeys asks a Web Key Directory, with none of the mirrors' credentials.
func directoryKeys(address pgp.Address) keySource {
	return func(ctx context.Context) ([][]byte, error) {
		dirs, name := address.Lookup()
		client, err := fetch.New(dirs, fetch.Options{StallTimeout: refreshTimeout / 3})
		if err != nil {
			return nil, err
		}
		defer client.Close()
		data, err := client.Get(ctx, name, pgp.MaxUpdateSize)
		if err != nil && !errors.Is(err, fetch.ErrNotFound) {
			return nil, fmt.Errorf("the key of %s is not refreshed: %w", textfile.Printable(address.String()), err)
		}
		return [][]byte{data}, nil
	}
}
