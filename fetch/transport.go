package fetch

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpproxy"

	"github.com/deltafs/deltafs/fetch/bucket"
	"github.com/deltafs/deltafs/internal/base/authorities"
)

const maxRedirects = 10

var errRedirect = errors.New("refused a redirect")

type tlsSetup struct {
	caFile          string
	withCertificate bool
}

// pool makes one when it is first needed, so that a missing CA file keeps nothing from
// working that needs no network. The options' CA file overrides the one given.
func (s *shared) pool(caFile string, private bool) (http.RoundTripper, error) {
	setup := tlsSetup{cmp.Or(s.opts.CAFile, caFile), private && s.opts.Credentials.CertFile != ""}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pools[setup] == nil {
		trusted, err := authorities.Load(setup.caFile)
		if err != nil {
			return nil, mark(err, errSetup)
		}
		config := &tls.Config{RootCAs: trusted}
		if setup.withCertificate {
			config.GetClientCertificate = s.opts.Credentials.certificate
		}
		s.pools[setup] = newTransport(s.opts, config)
	}
	return s.pools[setup], nil
}

// account gives a bucket the same retries, limits and failover as any other mirror.
func (s *shared) account(location bucket.Location, private bool) *bucket.Account {
	return bucket.NewAccount(location, bucket.Options{
		Transport: func(caFile string) (http.RoundTripper, error) { return s.pool(caFile, private) },
		Proxy:     s.opts.proxy(), CAFile: s.opts.CAFile, Timeout: s.opts.StallTimeout,
	})
}

func (o Options) proxy() func(*http.Request) (*url.URL, error) {
	variable := func(name string) string { return cmp.Or(o.Getenv(strings.ToUpper(name)), o.Getenv(name)) }
	proxies := httpproxy.Config{HTTPProxy: variable("http_proxy"), HTTPSProxy: variable("https_proxy"), NoProxy: variable("no_proxy")}
	proxyFor := proxies.ProxyFunc()
	return func(req *http.Request) (*url.URL, error) { return proxyFor(req.URL) }
}

func newTransport(opts Options, config *tls.Config) *http.Transport {
	return &http.Transport{
		Proxy:                  opts.proxy(),
		TLSClientConfig:        config,
		ForceAttemptHTTP2:      true,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: 15 * time.Second},
		DisableCompression:     true,
		MaxIdleConnsPerHost:    32,
		IdleConnTimeout:        time.Minute,
		TLSHandshakeTimeout:    max(opts.StallTimeout, defaultStallTimeout),
		MaxResponseHeaderBytes: 256 << 10,
	}
}

// route carries a request to a mirror, and the redirects that follow it.
type route struct {
	shared *shared
	mirror mirror
	cached *cachedIndex
}

func (r route) do(req *http.Request) (*http.Response, error) {
	return (&http.Client{Transport: r, CheckRedirect: checkRedirect}).Do(req)
}

// RoundTrip adds credentials and conditions hop by hop, so that no redirect inherits them.
func (r route) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	if r.cached != nil && r.cached.redirect == redirectOf(req) {
		req.Header.Set(r.cached.condition, r.cached.validator)
	}
	transport, err := r.transportFor(req)
	if err != nil {
		return nil, err
	}
	answer, err := transport.RoundTrip(req)
	if err == nil && answer.StatusCode/100 == 3 {
		if _, err := url.Parse(answer.Header.Get("Location")); err != nil { // net/http would quote it, with its query.
			_ = answer.Body.Close()
			return nil, fmt.Errorf("%w to something that is not a URL", errRedirect)
		}
	}
	return answer, err
}

// transportFor also authorizes the request.
func (r route) transportFor(req *http.Request) (http.RoundTripper, error) {
	if req.URL.Scheme == bucket.Scheme { // No redirect leads to one.
		return r.mirror.bucket, nil
	}
	private := r.mirror.private && sameOrigin(req.URL, r.mirror.url)
	if private {
		if err := r.shared.opts.Credentials.authorize(req, r.mirror.url.User); err != nil {
			return nil, mark(err, errSetup)
		}
	}
	return r.shared.pool("", private)
}

// redirectOf returns the URL of a request that follows a redirect, or else "".
func redirectOf(req *http.Request) string {
	if req.Response == nil {
		return ""
	}
	return req.URL.String()
}

// movedTo returns m at the URL that a redirect has led to, with only the credentials that
// a redirect there keeps.
func (m mirror) movedTo(target url.URL) mirror {
	if m.private = m.private && sameOrigin(&target, m.url); !m.isBucket() && strings.EqualFold(target.Host, m.url.Host) {
		target.User = m.url.User
	}
	m.url, m.bucket, m.bypass = &target, nil, min(m.bypass, reload)
	return m
}

// checkRedirect is stricter than net/http, which passes a URL's password on to other
// ports and to subdomains, and the query to anyone as the referrer.
func checkRedirect(req *http.Request, via []*http.Request) error {
	first := via[0].URL
	switch {
	case len(via) > maxRedirects:
		return fmt.Errorf("%w after %d others", errRedirect, maxRedirects)
	case req.Method != via[0].Method: // The answer to a GET would pass for that to a write.
		return fmt.Errorf("%w that turns a %s into a %s", errRedirect, via[0].Method, req.Method)
	case req.URL.Scheme != "https" && (req.URL.Scheme != "http" || first.Scheme != "http"):
		return fmt.Errorf("%w from %s to %s", errRedirect, first.Scheme, Redact(req.URL.String()))
	}
	req.Header.Del("Referer")
	if !strings.EqualFold(req.URL.Host, first.Host) {
		req.Header.Del("Authorization")
	}
	return nil
}
