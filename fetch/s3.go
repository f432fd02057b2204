package fetch

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/deltafs/deltafs/internal/bucket"
)

// emptyPayload is the SHA-256 of a request without a body.
const emptyPayload = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

// bucketAccess turns requests for s3:// URLs into signed ones to the store, so that a
// bucket gets the same retries, limits and failover as any other mirror.
type bucketAccess struct {
	account     *bucket.Account
	connections connections
	// region is the bucket's, once the store has said that it is not the one assumed.
	region atomic.Pointer[string]
}

func (b *bucketAccess) roundTrip(req *http.Request, opts Options, private bool) (*http.Response, error) {
	store, err := b.account.Store()
	if err != nil {
		return nil, setupError{err}
	}
	opts.CAFile = cmp.Or(opts.CAFile, store.CAFile)
	transport, withCertificate, err := b.connections.open(opts)
	if err != nil {
		return nil, setupError{err}
	} else if private {
		transport = withCertificate
	}
	if learnt := b.region.Load(); learnt != nil {
		store.Region = *learnt
	}
	answer, err := b.send(transport, store, req)
	if err != nil || answer.StatusCode < http.StatusMultipleChoices {
		return answer, err
	}
	region := answer.Header.Get("X-Amz-Bucket-Region")
	if !bucket.IsRegion(region) || region == cmp.Or(store.Region, bucket.DefaultRegion) {
		return answer, nil
	}
	_ = answer.Body.Close()
	b.region.Store(&region)
	store.Region = region
	return b.send(transport, store, req)
}

func (b *bucketAccess) send(transport http.RoundTripper, store bucket.Store, req *http.Request) (*http.Response, error) {
	keys, err := b.account.Credentials()
	if err != nil {
		return nil, setupError{err}
	}
	// The other headers stay out of the signature, since proxies change them.
	signed := req.Clone(req.Context())
	signed.URL = store.URL(b.account.Bucket, strings.TrimPrefix(req.URL.Path, "/"))
	signed.Host, signed.Header = signed.URL.Host, http.Header{"X-Amz-Content-Sha256": {emptyPayload}}
	signed = signer.SignV4(*signed, keys.AccessKeyID, keys.SecretAccessKey, keys.SessionToken, cmp.Or(store.Region, bucket.DefaultRegion))
	maps.Copy(signed.Header, req.Header)
	answer, err := transport.RoundTrip(signed)
	if err != nil {
		return nil, fmt.Errorf("the store at %s: %w", signed.URL.Host, err)
	}
	return answer, nil
}
