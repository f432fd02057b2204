package bucket

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// Options says how to reach the store, and the services that issue credentials.
type Options struct {
	// Transport returns the connections to the store, trusting the authorities that
	// the AWS settings name, if any.
	Transport func(caFile string) (http.RoundTripper, error)
	// Proxy, CAFile and Timeout are for getting credentials.
	Proxy   func(*http.Request) (*url.URL, error)
	CAFile  string
	Timeout time.Duration
}

// Account is the way into one bucket, for readers and publishers alike. It follows
// changes to AWS's files, so that keys can be replaced under a running mount. It is safe
// for concurrent use.
type Account struct {
	location Location
	opts     Options
	signer   *v4.Signer

	loading sync.Mutex
	current atomic.Pointer[settings]
	// region is the bucket's, once the store has said that it is not the one assumed.
	region atomic.Pointer[string]
}

// NewAccount reads nothing yet.
func NewAccount(location Location, opts Options) *Account {
	return &Account{location: location, opts: opts, signer: v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })}
}

// SetupError is a failure to read the settings or to get credentials. Nothing was sent
// to the store.
type SetupError struct{ error }

func (e SetupError) Unwrap() error { return e.error }

// RoundTrip sends a request for an s3:// URL. One with a body needs GetBody.
func (a *Account) RoundTrip(req *http.Request) (*http.Response, error) {
	s, keys, err := a.authenticate(req.Context())
	if err != nil {
		return nil, SetupError{err}
	}
	transport, err := a.opts.Transport(s.caFile)
	if err != nil {
		return nil, SetupError{err}
	}
	store := s.store
	store.region = *cmp.Or(a.region.Load(), &store.region)
	answer, err := a.send(transport, store, keys, req)
	if err != nil || answer.StatusCode < http.StatusMultipleChoices {
		return answer, err
	}
	region := answer.Header.Get("X-Amz-Bucket-Region")
	if !isLabel(region) || region == store.region {
		return answer, nil
	}
	_ = answer.Body.Close()
	a.region.Store(&region)
	store.region = region
	return a.send(transport, store, keys, req)
}

// authenticate returns no keys for an anonymous account.
func (a *Account) authenticate(ctx context.Context) (*settings, aws.Credentials, error) {
	for {
		s, err := a.settings(ctx)
		if err != nil || s.credentials == nil {
			return s, aws.Credentials{}, err
		}
		keys, err := s.credentials.Retrieve(ctx)
		switch {
		case err == nil:
			for _, key := range []*string{&keys.AccessKeyID, &keys.SecretAccessKey, &keys.SessionToken} {
				*key = strings.TrimSpace(*key) // A secret of a CI system often ends in a newline.
			}
			return s, keys, nil
		case ctx.Err() != nil:
			// The SDK has all callers share one attempt, which may never end.
			a.current.CompareAndSwap(s, nil)
			return nil, keys, fmt.Errorf("the credentials %s did not arrive in time", s.origin)
		case a.current.Load() == s:
			return nil, keys, fmt.Errorf("get the credentials %s: %w", s.origin, plain(err))
		}
	}
}

func (a *Account) settings(ctx context.Context) (*settings, error) {
	a.loading.Lock()
	defer a.loading.Unlock()
	files, err := readSharedFiles()
	if s := a.current.Load(); err != nil || s != nil && s.files == files {
		return s, err
	}
	s, err := a.load(ctx, files)
	if err == nil {
		a.current.Store(s)
	}
	return s, err
}

func (a *Account) send(transport http.RoundTripper, store store, keys aws.Credentials, req *http.Request) (*http.Response, error) {
	out := req.Clone(req.Context())
	out.URL = store.locate(req.URL)
	out.Host = out.URL.Host
	if keys.HasKeys() {
		if err := a.sign(out, store.region, keys); err != nil {
			return nil, SetupError{err}
		}
	}
	if req.GetBody != nil {
		out.Body, _ = req.GetBody() // It may be needed again, in another region.
	}
	answer, err := transport.RoundTrip(out)
	if err != nil {
		return nil, fmt.Errorf("the store at %s: %w", out.URL.Host, err)
	}
	return answer, nil
}

// sign covers the whole body at once, since not every store takes a signature for each chunk.
func (a *Account) sign(req *http.Request, region string, keys aws.Credentials) error {
	hash := sha256.New()
	if req.GetBody != nil {
		body, _ := req.GetBody()
		if _, err := io.Copy(hash, body); err != nil {
			return err
		}
	}
	payload, all := hex.EncodeToString(hash.Sum(nil)), req.Header
	// The other headers stay out of the signature, since proxies change them.
	req.Header = http.Header{"X-Amz-Content-Sha256": {payload}}
	for _, name := range []string{"Content-Md5", "Content-Type"} {
		if values, ok := all[name]; ok {
			req.Header[name] = values
		}
	}
	err := a.signer.SignHTTP(req.Context(), keys, req, payload, "s3", region, time.Now())
	maps.Copy(req.Header, all)
	return err
}

// Renew reports whether the code of a store's error means that keys that were issued have
// expired or been replaced, and if so has the next request get new ones.
func (a *Account) Renew(code string) bool {
	s := a.current.Load()
	if code != "InvalidAccessKeyId" && code != "SignatureDoesNotMatch" && !strings.Contains(code, "Token") || s != nil && s.isStatic() {
		return false
	}
	a.current.CompareAndSwap(s, nil)
	return true
}
