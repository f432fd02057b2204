package fetch

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpproxy"

	"github.com/deltafs/deltafs/internal/base/authorities"
	"github.com/deltafs/deltafs/internal/bucket"
)

const maxRedirects = 10

var errRedirect = errors.New("refused a redirect")

// connections has two pools, so that one which was opened with the client
// certificate never carries a request that must go without.
type connections struct {
	mu                 sync.Mutex
	anonymous, private *http.Transport
}

// open makes the pools when they are first needed, so that a missing CA file keeps
// nothing from working that needs no network.
func (c *connections) open(opts Options) (anonymous, private *http.Transport, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.anonymous == nil {
		trusted, err := authorities.Load(opts.CAFile)
		if err != nil {
			return nil, nil, err
		}
		c.anonymous = newTransport(opts, &tls.Config{RootCAs: trusted})
		if c.private = c.anonymous; opts.Credentials.CertFile != "" {
			c.private = newTransport(opts, &tls.Config{RootCAs: trusted, GetClientCertificate: opts.Credentials.certificate})
		}
	}
	return c.anonymous, c.private, nil
}

func (c *connections) closeIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.anonymous != nil {
		c.anonymous.CloseIdleConnections()
		c.private.CloseIdleConnections()
	}
}

func newTransport(opts Options, config *tls.Config) *http.Transport {
	variable := func(name string) string { return cmp.Or(opts.Getenv(strings.ToUpper(name)), opts.Getenv(name)) }
	proxies := httpproxy.Config{HTTPProxy: variable("http_proxy"), HTTPSProxy: variable("https_proxy"), NoProxy: variable("no_proxy")}
	proxyFor := proxies.ProxyFunc()
	return &http.Transport{
		Proxy:                  func(req *http.Request) (*url.URL, error) { return proxyFor(req.URL) },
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
}

func (r route) do(req *http.Request) (*http.Response, error) {
	return (&http.Client{Transport: r, CheckRedirect: checkRedirect}).Do(req)
}

// RoundTrip adds credentials hop by hop, so that no redirect inherits them.
func (r route) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Scheme == bucket.Scheme { // No redirect leads to one.
		return r.mirror.bucket.roundTrip(req, r.shared.opts, r.mirror.private)
	}
	anonymous, private, err := r.shared.connections.open(r.shared.opts)
	if err != nil {
		return nil, setupError{err}
	}
	if !r.mirror.private || !sameOrigin(req.URL, r.mirror.url) {
		return anonymous.RoundTrip(req)
	}
	req = req.Clone(req.Context())
	if err := r.shared.opts.Credentials.authorize(req, r.mirror.url.User); err != nil {
		return nil, setupError{err}
	}
	return private.RoundTrip(req)
}

// checkRedirect is stricter than net/http, which passes a URL's password on to other
// ports and to subdomains, and the query to anyone as the referrer.
func checkRedirect(req *http.Request, via []*http.Request) error {
	first := via[0].URL
	switch {
	case len(via) > maxRedirects:
		return fmt.Errorf("%w after %d others", errRedirect, maxRedirects)
	case req.URL.Scheme != "https" && (req.URL.Scheme != "http" || first.Scheme != "http"):
		return fmt.Errorf("%w from %s to %s", errRedirect, first.Scheme, Redact(req.URL.String()))
	}
	req.Header.Del("Referer")
	if !strings.EqualFold(req.URL.Host, first.Host) {
		req.Header.Del("Authorization")
	}
	return nil
}
