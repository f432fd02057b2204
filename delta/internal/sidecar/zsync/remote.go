package zsync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"path"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/sumline"
	"github.com/deltafs/deltafs/internal/base/textfile"
)

// Fetch returns the sidecar of a file, or nil if the mirror lacks or withholds it.
// A damaged one gives an error that matches fetch.ErrCorrupt.
func Fetch(ctx context.Context, client *fetch.Client, file string) (sidecar *Sidecar, err error) {
	_, err = client.Get(ctx, file+Suffix, maxSize, func(data []byte) (err error) {
		if sidecar = nil; !textfile.IsHTML(data) {
			sidecar, err = Parse(data)
		}
		return err
	})
	if errors.Is(err, fetch.ErrCorrupt) || errors.Is(err, fetch.ErrUnavailable) || ctx.Err() != nil {
		return nil, cmp.Or(err, ctx.Err())
	}
	return sidecar, nil
}

// Locate follows the first usable URL in the sidecar of a file. One that stays in
// the mirror's directory gives client itself. Any other gives a client that has none
// of its credentials, and that reads only over HTTP.
func (s *Sidecar) Locate(client *fetch.Client, file string) (there *fetch.Client, name string, err error) {
	base, err := url.Parse(client.URL(file))
	if err != nil || client.IsLocal() {
		base = &url.URL{}
	}
	for _, text := range s.URLs {
		ref, err := url.Parse(text)
		if err != nil {
			continue
		}
		name := path.Join(path.Dir(file), ref.Path)
		if ref.Scheme+ref.Host+ref.RawQuery == "" && ref.Path != "" && !path.IsAbs(ref.Path) && sumline.IsInside(name) {
			return client, name, nil
		}
		if ref = base.ResolveReference(ref); ref.Scheme != "http" && ref.Scheme != "https" {
			continue
		}
		dir, name, err := fetch.Split(ref.String())
		if err != nil {
			continue
		}
		if there, err := client.At(dir); err == nil {
			return there, name, nil
		}
	}
	return nil, "", fmt.Errorf("%s: %w, and its sidecar gives no http or https URL for it", client.URL(file), fetch.ErrNotFound)
}
