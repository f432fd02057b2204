// Package s3mirror is a mirror under a prefix in an S3-compatible store.
//
// A store has no locks and no rename. So a lease object keeps publishers apart, and
// each file that changes in place, the index above all, is replaced only on condition
// that it is still what this publisher read.
package s3mirror

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/fetch/bucket"
)

// maxListing bounds one page of a listing, which has at most 1,000 keys.
const maxListing = 16 << 20

// stallTimeout is how long a connection may carry nothing, in either direction.
var stallTimeout = time.Minute

// Mirror implements [publish.Mirror]. It must be locked before it is changed.
type Mirror struct {
	location bucket.Location
	client   *fetch.Client
	log      *slog.Logger
	progress *progress
	lease    *lease
	// conditions is how the store takes conditional writes.
	conditions dialect
	// seen has the ETag of each changing file as this publisher knows it, or absent.
	seen sync.Map
}

var _ publish.Mirror = (*Mirror)(nil)

// New returns the mirror at an s3:// location. It makes no request. report, which may
// be nil, hears of the bytes uploaded and of those known so far to need it.
func New(location string, log *slog.Logger, report func(done, total int64)) (*Mirror, error) {
	parsed, err := bucket.Parse(location)
	if err != nil {
		return nil, err
	}
	client, err := fetch.New([]string{location}, fetch.Options{StallTimeout: stallTimeout})
	return &Mirror{location: parsed, client: client, log: log, progress: &progress{report: report}}, err
}

func (m *Mirror) String() string { return m.location.String() }

// listing is a page of the answer to ListObjectsV2.
type listing struct {
	XMLName  xml.Name `xml:"ListBucketResult"`
	Contents []struct {
		Key  string
		Size int64
	}
	IsTruncated                         bool
	NextContinuationToken, EncodingType string
}

// List implements [publish.Mirror].
func (m *Mirror) List(ctx context.Context, dir string) (files []publish.Entry, err error) {
	prefix := strings.TrimPrefix(path.Join(m.location.Prefix, dir)+"/", "./")
	query := url.Values{"list-type": {"2"}, "prefix": {prefix}, "delimiter": {"/"}, "encoding-type": {"url"}}
	top := m.client.Sub(strings.Repeat("../", strings.Count(m.location.Prefix, "/")+1))
	for {
		var page listing
		err := top.Do(ctx, fetch.Request{Method: http.MethodGet, Query: query}, func(answer *http.Response) error {
			page = listing{}
			return xml.NewDecoder(io.LimitReader(answer.Body, maxListing)).Decode(&page)
		})
		if err != nil {
			return nil, fmt.Errorf("list %w", err)
		}
		for _, object := range page.Contents {
			if decoded, err := url.QueryUnescape(object.Key); err == nil && page.EncodingType == "url" {
				object.Key = decoded
			}
			if name := strings.TrimPrefix(object.Key, prefix); name != "" && !strings.Contains(name, "/") && name != leaseName {
				files = append(files, publish.Entry{Name: path.Join(dir, name), Size: object.Size})
			}
		}
		if !page.IsTruncated {
			return files, nil
		} else if next := page.NextContinuationToken; next == "" || next == query.Get("continuation-token") {
			return nil, fmt.Errorf("list %s: the store does not say where the listing goes on", m)
		}
		query.Set("continuation-token", page.NextContinuationToken)
	}
}

// Remove implements [publish.Mirror].
func (m *Mirror) Remove(ctx context.Context, name string) error {
	if strings.HasSuffix(name, "/") {
		return nil // A store has no directories.
	}
	if err := m.lease.confirm(ctx, leaseRenewal); err != nil {
		return err
	}
	if err := m.remove(ctx, name); err != nil {
		return err
	}
	if _, known := m.seen.Load(name); known {
		m.seen.Store(name, absent)
	}
	return nil
}

func (m *Mirror) remove(ctx context.Context, name string) error {
	if err := m.client.Do(ctx, fetch.Request{Method: http.MethodDelete, Name: name}, nil); err != nil && !isMissing(err) {
		return fmt.Errorf("remove %w", err)
	}
	return nil
}

// isMissing does not take a refusal for a missing file, as a client may. A publisher
// would start the mirror afresh.
func isMissing(err error) bool {
	return statusOf(err) == http.StatusNotFound && errors.Is(err, fetch.ErrNotFound)
}

func statusOf(err error) int {
	if answer, ok := errors.AsType[*fetch.StatusError](err); ok {
		return answer.Status
	}
	return 0
}
