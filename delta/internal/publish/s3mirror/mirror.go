// Package s3mirror is a mirror under a prefix in an S3-compatible store.
//
// A store has no locks and no rename. So a lease object keeps publishers apart, and
// each file that changes in place, the index above all, is replaced only on condition
// that it is still what this publisher read.
package s3mirror

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"path"
	"strings"
	"sync"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/internal/base/authorities"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/bucket"
)

// maxTries bounds the attempts at one request, which take a few seconds in all.
const maxTries = 6

// Mirror implements [publish.Mirror]. It must be locked before it is changed.
type Mirror struct {
	account *bucket.Account
	client  *minio.Core
	log     *slog.Logger
	uploads *uploads
	lease   *lease
	// conditions is how the store takes conditional writes.
	conditions dialect

	mu sync.Mutex
	// seen has the ETag of each changing file as this publisher knows it, or absent.
	seen map[string]string
}

var _ publish.Mirror = (*Mirror)(nil)

// New returns the mirror at an s3:// location. It makes no request. Progress, which may
// be nil, hears of the bytes uploaded and of those known so far to need it.
func New(location string, log *slog.Logger, progress func(done, total int64)) (*Mirror, error) {
	parsed, err := bucket.Parse(location)
	if err != nil {
		return nil, err
	}
	m := &Mirror{account: bucket.NewAccount(parsed, os.Getenv), log: log, uploads: newUploads(progress), seen: map[string]string{}}
	m.client, err = newClient(m.account)
	return m, err
}

func newClient(account *bucket.Account) (*minio.Core, error) {
	store, err := account.Store()
	if err != nil {
		return nil, err
	}
	if _, err := account.Credentials(); err != nil {
		return nil, err
	}
	address := store.Address()
	opts := &minio.Options{
		Creds: credentials.New(provider{account}), Secure: address.Scheme == "https", Region: store.Region,
		BucketLookup: minio.BucketLookupPath, MaxRetries: maxTries,
	}
	if store.InHostName(account.Bucket) {
		opts.BucketLookup = minio.BucketLookupDNS
	}
	if store.Region == "" && store.Endpoint != nil {
		opts.Region = bucket.DefaultRegion
	} else if store.Region == "" {
		address.Host = "s3.amazonaws.com" // The client asks there for the bucket's region.
	}
	transport, err := minio.DefaultTransport(opts.Secure)
	if err == nil && opts.Secure && store.CAFile != "" {
		transport.TLSClientConfig.RootCAs, err = authorities.Load(store.CAFile)
	}
	if err != nil {
		return nil, err
	}
	transport.DialContext = dialWatched
	opts.Transport = conditionalTransport{transport}
	return minio.NewCore(address.Host, opts)
}

// provider has the client sign with the account's present keys.
type provider struct{ account *bucket.Account }

func (provider) IsExpired() bool { return true }

func (p provider) Retrieve() (credentials.Value, error) { return p.account.Credentials() }

func (p provider) RetrieveWithCredContext(*credentials.CredContext) (credentials.Value, error) {
	return p.Retrieve()
}

func (m *Mirror) String() string { return m.account.String() }

func (m *Mirror) key(name string) string { return path.Join(m.account.Prefix, name) }

// List implements [publish.Mirror].
func (m *Mirror) List(ctx context.Context, dir string) (files []publish.Entry, err error) {
	if err := m.uploads.wait(); err != nil {
		return nil, err
	}
	prefix := strings.TrimPrefix(m.key(dir)+"/", "./")
	for object := range m.client.ListObjectsIter(ctx, m.account.Bucket, minio.ListObjectsOptions{Prefix: prefix}) {
		if object.Err != nil {
			return nil, m.explain("list", dir, object.Err)
		}
		if name := strings.TrimPrefix(object.Key, prefix); name != "" && !strings.Contains(name, "/") && name != leaseName {
			files = append(files, publish.Entry{Name: path.Join(dir, name), Size: object.Size})
		}
	}
	return files, ctx.Err()
}

// Remove implements [publish.Mirror].
func (m *Mirror) Remove(ctx context.Context, name string) error {
	if err := m.uploads.wait(); err != nil {
		return err
	}
	if err := m.lease.confirm(ctx, leaseRenewal); err != nil {
		return err
	}
	if err := m.remove(ctx, name); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.seen, name)
	return nil
}

func (m *Mirror) remove(ctx context.Context, name string) error {
	err := m.explain("remove", name, m.client.RemoveObject(ctx, m.account.Bucket, m.key(name), minio.RemoveObjectOptions{}))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// explain names the file, what could not be done to it, and why.
func (m *Mirror) explain(verb, name string, err error) error {
	if err == nil {
		return nil
	}
	place := publish.Locate(m, name)
	if name == leaseName || name == "." { // The first request of a run stands for the whole mirror.
		place = m.String()
	}
	answer, answered := errors.AsType[minio.ErrorResponse](err)
	if !answered {
		if wrapper, ok := errors.AsType[*url.Error](err); ok {
			err = wrapper.Err
		}
		return fmt.Errorf("%s: cannot %s it at %s: %w", place, verb, m.client.EndpointURL(), err)
	}
	if answer.Code == minio.NoSuchKey {
		return fmt.Errorf("%s: %w", place, fs.ErrNotExist)
	}
	cause := m.account.Explain(answer.Code)
	if cause == "" {
		cause = answer.Message
	}
	return storeError{answer, textfile.Printable(fmt.Sprintf("%s: the store refused to %s it (%.60s): %.300s", place, verb, answer.Code, cause))}
}

// storeError is a store's answer, in a user's words.
type storeError struct {
	answer minio.ErrorResponse
	text   string
}

func (e storeError) Error() string { return e.text }

func statusOf(err error) int {
	refusal, _ := errors.AsType[storeError](err)
	return refusal.answer.StatusCode
}
