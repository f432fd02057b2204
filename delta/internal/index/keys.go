package index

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

// Refresh says where to look for news of the keys. A refresh never adds a primary key to
// the keyring, and never changes its file: it takes the expiries, subkeys and
// revocations that those keys have signed, and keeps them in the cache.
type Refresh string

// The values of [Refresh].
const (
	RefreshFromMirror Refresh = "mirror"
	RefreshByWKD      Refresh = "wkd"
	RefreshOff        Refresh = "off"
)

const (
	// refreshInterval is the longest that a running syncer goes without a refresh.
	refreshInterval = 24 * time.Hour
	refreshTimeout  = 15 * time.Second
)

// Keys is a source's keyring, with what refreshes have added. With no path, it trusts anything.
type Keys struct {
	path    string
	refresh Refresh
	// network is how a Web Key Directory is reached, with none of the mirrors' credentials.
	network fetch.Options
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

// OpenKeys reads the keyring at path. If that fails, [Chooser.Choose] says why.
func OpenKeys(path string, refresh Refresh, network fetch.Options, c *cache.Cache) *Keys {
	k := &Keys{path: path, refresh: refresh, dir: c.KeysDir(), refreshed: time.Now()}
	k.network = fetch.Options{StallTimeout: refreshTimeout / 3, CAFile: network.CAFile, Getenv: network.Getenv}
	if abs, err := abspath.Of(k.path); k.path != "" && err == nil {
		k.path = abs
	}
	k.file.Path = k.path
	k.familiar = cmp.Or(c.State().Keyring, k.path) == k.path
	_, _ = k.load()
	return k
}

// Path returns that of the keyring, which is absolute or empty.
func (k *Keys) Path() string { return k.path }

// load reads the keyring anew, since keys are extended and revoked in place.
func (k *Keys) load() (*pgp.Keyring, error) {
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

func (k *Keys) read() (*pgp.Keyring, error) {
	keyring, err := k.file.Load()
	if err != nil {
		return nil, err
	}
	return keyring, keyring.Recall(k.dir)
}

// VouchFor says why what a key has signed may not be served. While the cache's own keyring is
// unreadable, as it may be at boot, what that has accepted stands.
func (k *Keys) VouchFor(signer string) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case k.path == "":
		return nil
	case signer == "":
		return errors.New("it was fetched without checking a signature")
	case k.keyring != nil:
		return k.keyring.Trusts(signer)
	case k.familiar:
		return nil
	}
	return k.err
}

// CheckUsable says why no further index by this signer would be accepted.
func (k *Keys) CheckUsable(signer string) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.err != nil || k.keyring == nil {
		return k.err
	}
	return k.keyring.CheckExpiry(signer)
}

// merge takes in key files, and returns the fingerprints of the keys that they changed.
func (k *Keys) merge(files [][]byte) (changed []string, err error) {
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

func (k *Keys) overdue() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return time.Since(k.refreshed) > refreshInterval
}

// refreshKeys looks for news of the keys when it could matter: before a new index is
// believed, when a key fails, and daily. It reports whether there was any.
func (v *survey) refreshKeys(ctx context.Context, answers []answer) (bool, error) {
	if v.keyring == nil || v.Keys.refresh == RefreshOff {
		return false, nil
	}
	due := v.Keys.overdue()
	var sources []keySource
	for _, a := range answers {
		keyFailed := errors.Is(a.err, pgp.ErrExpired) || errors.Is(a.err, pgp.ErrForeignKey) || errors.Is(a.err, pgp.ErrRevoked)
		if !a.heard || a.err != nil && !keyFailed {
			continue
		}
		due = due || keyFailed || v.isNews(a.offer)
		// An index without a serial is not of Publish's making, so a key file is unlikely.
		if keyFailed || a.offer.Head().Stamp.Serial != 0 {
			mirror := a.mirror
			if a.via == nil {
				mirror = v.Origin.Rebase(mirror, a.offer.File)
			}
			sources = append(sources, mirrorKeys(mirror, keyFailed))
		}
	}
	if !due {
		return false, nil
	}
	if v.Keys.refresh == RefreshByWKD {
		for _, address := range v.keyring.Addresses(v.State.Newest.Signer) {
			sources = append(sources, v.Keys.directoryKeys(address))
		}
	}
	files, failure := fetchKeys(ctx, sources)
	changed, err := v.Keys.merge(files)
	if err != nil {
		return false, err
	}
	for _, key := range changed {
		v.Source.Log.Info(fmt.Sprintf("key %s was refreshed", key))
	}
	if failure != nil {
		v.Source.Log.Warn(failure.Error())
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

// mirrorKeys reads a mirror's key file, which most mirrors lack. With pastCaches it also asks
// past the caches, where an outdated copy could hide the news.
func mirrorKeys(mirror *fetch.Client, pastCaches bool) keySource {
	return func(ctx context.Context) (files [][]byte, _ error) {
		_ = mirror.UntilGood(ctx, func(from *fetch.Client) error {
			data, err := from.Get(ctx, pgp.KeyFileName, pgp.MaxUpdateSize, nil)
			if err != nil {
				return nil
			}
			if files = append(files, data); pastCaches {
				return errRejected
			}
			return nil
		})
		return files, nil
	}
}

// directoryKeys asks a Web Key Directory.
func (k *Keys) directoryKeys(address pgp.Address) keySource {
	return func(ctx context.Context) ([][]byte, error) {
		dirs, name := address.Lookup()
		client, err := fetch.New(dirs, k.network)
		if err != nil {
			return nil, err
		}
		defer client.Close()
		data, err := client.Get(ctx, name, pgp.MaxUpdateSize, nil)
		if err != nil && !errors.Is(err, fetch.ErrNotFound) {
			return nil, fmt.Errorf("the key of %s is not refreshed: %w", textfile.Printable(address.String()), err)
		}
		return [][]byte{data}, nil
	}
}
