package delta

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

// describeSource lets a request read mirrors as a client does.
func (o PublishOptions) describeSource(request *publish.Request) {
	var from Options
	if o.From != nil {
		from = *o.From
	}
	from.Source, from.Log, from.Fetch.Progress = o.Source, o.Log, o.Progress
	own := o.Source != "" && labelOf(o.Source) == labelOf(o.Mirror)
	if own {
		if from.Name == "" {
			from.Name = o.Name
		}
		if o.Into == "" && request.Amends() && o.FromVersion == "" {
			request.Source = ""
		}
	}
	if _, err := os.Lstat(o.Source); err != nil && !fetch.IsPath(o.Source) {
		request.Source, request.SourceIsMirror = fetch.Redact(request.Source), true
	}
	_, err := os.Stat(filepath.Join(o.Source, "HEAD"))
	bareRepository := err == nil && fetch.IsGitURL(o.Source)
	request.SourceIsMirror = request.SourceIsMirror || bareRepository || o.From != nil || o.FromVersion != ""
	request.FetchSource = func(ctx context.Context) (_ *publish.Fetched, err error) {
		var keys []byte
		// A publisher's own keys vouch for its bucket, and one without keys builds on no signed index.
		if own && !fetch.IsPath(o.Source) && from.Keyring == "" && from.Cache == "" && !from.NoVerify {
			if from.NoVerify = request.Signer == nil; !from.NoVerify {
				if keys, err = request.Signer.KeyFile(nil); err != nil {
					return nil, err
				}
			}
		}
		fetched, err := fetchVersion(ctx, from, o.FromVersion, keys, own)
		if errors.Is(err, format.ErrNeedsName) {
			err = fmt.Errorf("%w (for the source of publish, that is --from-name)", err)
		}
		return fetched, err
	}
	request.FetchCurrent = func(ctx context.Context, name string, keys []byte) (*publish.Fetched, error) {
		return fetchVersion(ctx, Options{Source: o.Mirror, Name: o.Name, Format: Format(name), Log: o.Log}, "", keys, true)
	}
}

// fetchVersion opens a version, or for "" the current one. keys, if any, are the keyring.
// own says that the source is the mirror that is being published to.
func fetchVersion(ctx context.Context, opts Options, version string, keys []byte, own bool) (_ *publish.Fetched, err error) {
	var cleanups []func()
	closeAll := func() {
		for _, cleanup := range slices.Backward(cleanups) {
			cleanup()
		}
	}
	defer func() {
		if err != nil {
			closeAll()
		}
	}()
	if path, err := abspath.Of(opts.Source); err == nil && fetch.IsPath(opts.Source) {
		opts.Source = path
	}
	// A cache that stays is brought up to date by deltas, which is cheaper still.
	if opts.Lazy = opts.Cache == ""; opts.Lazy {
		if opts.Cache, err = TemporaryCache(); err != nil {
			return nil, err
		}
		cleanups = append(cleanups, func() { _ = os.RemoveAll(opts.Cache) })
	}
	if keys != nil {
		opts.Keyring = filepath.Join(opts.Cache, ".keyring")
		if err := os.WriteFile(opts.Keyring, keys, 0o600); err != nil {
			return nil, err
		}
	}
	syncer, err := Open(opts)
	if err != nil {
		return nil, err
	}
	cleanups = append(cleanups, func() { _ = syncer.Close() })
	syncer.readsOnce = opts.Lazy
	syncer.takesExpired = own && opts.Lazy // A cache that stays may be a mount's.
	if version == "" {
		if _, err := syncer.Sync(ctx); err != nil {
			return nil, err
		}
	}
	lease, err := syncer.Fetch(ctx, version, FetchOptions{})
	if err != nil {
		return nil, err
	}
	cleanups = append(cleanups, lease.Close)
	v := lease.Version()
	fetched := &publish.Fetched{Tree: lease.Snapshot(), Name: v.Name, Version: v.Version, Description: v.Description, Close: closeAll}
	if v.Format != Deltapack { // Only its hashes tell which content another mirror has.
		return fetched, lease.fetch(ctx, nil)
	}
	fetched.ID = v.ID
	fetched.Complete = func(ctx context.Context) error { return lease.fetch(ctx, nil) }
	return fetched, nil
}
