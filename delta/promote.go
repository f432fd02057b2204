package delta

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/fetch"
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
		// A publisher's own keys vouch for its bucket, and one without keys builds on no signed index.
		if own && !fetch.IsPath(o.Source) && from.Keyring == "" && from.Cache == "" && !from.NoVerify {
			if from.NoVerify = request.Signer == nil; !from.NoVerify {
				if from.keys, err = request.Signer.KeyFile(nil); err != nil {
					return nil, err
				}
			}
		}
		fetched, err := fetchVersion(ctx, from, o.FromVersion, own)
		if errors.Is(err, format.ErrNeedsName) {
			err = fmt.Errorf("%w (for the source of publish, that is --from-name)", err)
		}
		return fetched, err
	}
	request.FetchCurrent = func(ctx context.Context, name string, keys []byte) (*publish.Fetched, error) {
		return fetchVersion(ctx, Options{Source: o.Mirror, Name: o.Name, Format: Format(name), Log: o.Log, keys: keys}, "", true)
	}
}

// fetchVersion opens a version, or for "" the current one. own says that the source is the
// mirror that is being published to.
func fetchVersion(ctx context.Context, opts Options, version string, own bool) (*publish.Fetched, error) {
	opts.Lazy = opts.Cache == "" // A cache that stays is brought up to date by deltas, which is cheaper still.
	syncer, err := Open(opts)
	if err != nil {
		return nil, err
	}
	syncer.readsOnce = syncer.temporary
	syncer.takesExpired = own && syncer.temporary // A cache that stays may be a mount's.
	lease, err := syncer.Fetch(ctx, version, FetchOptions{})
	if err == nil && lease.Version().Format != Deltapack { // Only its hashes tell which content another mirror has.
		err = lease.Fill(ctx)
	}
	if err != nil {
		_ = syncer.Close()
		return nil, err
	}
	v := lease.Version()
	fetched := &publish.Fetched{Tree: lease.Snapshot(), Name: v.Name, Version: v.Version, Description: v.Description, Close: func() { _ = syncer.Close() }}
	if v.Format == Deltapack {
		fetched.ID, fetched.Complete = v.ID, lease.Fill
	}
	return fetched, nil
}
