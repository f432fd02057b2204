package fetch

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"time"
)

const (
	maxRedirects  = 10
	maxRetryAfter = 5 * time.Second
)

var (
	errRedirect = errors.New("refused a redirect")
	errBadRange = errors.New("the server's answer to a range request is unusable")
)

func newHTTPClient() *http.Client {
	return &http.Client{
		CheckRedirect: checkRedirect,
		Transport: &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			ForceAttemptHTTP2:      true,
			HTTP2:                  &http.HTTP2Config{SendPingTimeout: 15 * time.Second},
			DisableCompression:     true,
			MaxIdleConnsPerHost:    32,
			IdleConnTimeout:        time.Minute,
			TLSHandshakeTimeout:    defaultStallTimeout,
			MaxResponseHeaderBytes: 256 << 10,
		},
	}
}

// checkRedirect is stricter than net/http, which passes credentials on to other
// ports and to subdomains, and the query to anyone as the referrer.
func checkRedirect(req *http.Request, via []*http.Request) error {
	first := via[0].URL
	switch {
	case len(via) > maxRedirects:
		return fmt.Errorf("%w after %d others", errRedirect, maxRedirects)
	case req.URL.Scheme != "https" && (req.URL.Scheme != "http" || first.Scheme == "https"):
		return fmt.Errorf("%w from %s to %s", errRedirect, first.Scheme, Redact(req.URL.String()))
	}
	req.Header.Del("Referer")
	if !strings.EqualFold(req.URL.Host, first.Host) {
		req.Header.Del("Authorization")
	}
	return nil
}

// send makes one request. The response's body is metered and watched for stalls.
func (s *shared) send(ctx context.Context, method string, m mirror, header http.Header) (*http.Response, error) {
	s.requests.Add(1)
	target := *m.url
	target.User = nil
	dog := startWatchdog(ctx, s.opts.StallTimeout)
	req := (&http.Request{Method: method, URL: &target, Header: header}).WithContext(dog.ctx)
	header.Set("User-Agent", "deltafs")
	if user := m.url.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	resp, err := s.http.Do(req)
	if err != nil {
		defer dog.Close()
		if wrapper, ok := errors.AsType[*url.Error](err); ok {
			err = wrapper.Err // The wrapper quotes the query.
		}
		if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok || errors.Is(err, errRedirect) {
			return nil, err
		}
		return nil, dog.explain(err)
	}
	dog.watch(resp.Body)
	if resp.StatusCode >= http.StatusMultipleChoices {
		// Reading a short explanation to its end keeps the connection usable.
		_, _ = io.CopyN(io.Discard, dog, 4<<10)
	}
	resp.Body = readCloser{meter{ctx, s, dog}, dog}
	return resp, nil
}

// openRemote falls back on the whole file when a server rejects or garbles a range.
func (s *shared) openRemote(ctx context.Context, m mirror, req request) (*response, error) {
	if req.index && !req.ranged() {
		return s.openIndex(ctx, m)
	}
	resp, err := s.get(ctx, m, req)
	if errors.Is(err, errBadRange) && req.ranged() {
		resp, err = s.get(ctx, m, request{end: unknown})
	}
	if err != nil || !req.ranged() || resp.page {
		return resp, err
	}
	if req.start > 0 || resp.size == unknown || req.end < resp.size { // Asking for everything proves nothing.
		resp.rangeIgnored = resp.start == 0 && resp.end == resp.size
		m.health.noteRange(!resp.rangeIgnored)
	}
	return resp, nil
}

func (s *shared) get(ctx context.Context, m mirror, req request) (*response, error) {
	header := http.Header{"Accept-Encoding": {"identity"}}
	if req.end != unknown {
		header.Set("Range", fmt.Sprintf("bytes=%d-%d", req.start, req.end-1))
	} else if req.start > 0 {
		header.Set("Range", fmt.Sprintf("bytes=%d-", req.start))
	}
	answer, err := s.send(ctx, http.MethodGet, m, header)
	if err != nil {
		return nil, err
	}
	return interpret(answer, m, req)
}

// interpret checks an answer against its request, and closes it on an error.
func interpret(answer *http.Response, m mirror, req request) (*response, error) {
	resp := &response{
		body:      answer.Body,
		end:       answer.ContentLength,
		size:      answer.ContentLength,
		validator: cmp.Or(answer.Header.Get("ETag"), answer.Header.Get("Last-Modified")),
	}
	var err error
	switch code := answer.StatusCode; {
	case code == http.StatusOK:
		resp.page = isPage(answer, m)
	case code == http.StatusPartialContent:
		resp.partial = true
		err = resp.setRange(answer, req)
	case req.ranged() && code == http.StatusRequestedRangeNotSatisfiable:
		err = errBadRange
		size, parseErr := strconv.ParseInt(strings.TrimPrefix(answer.Header.Get("Content-Range"), "bytes */"), 10, 64)
		if parseErr == nil && size <= req.start {
			err = errShort
		}
	case req.ranged() && (code == http.StatusBadRequest || code == http.StatusNotImplemented):
		err = errBadRange
	default:
		err = statusError(answer)
	}
	if err == nil {
		err = resp.decode(answer, m)
	}
	if err != nil {
		_ = answer.Body.Close()
		return nil, err
	}
	return resp, nil
}

func (r *response) setRange(answer *http.Response, req request) error {
	var last int64
	var size string
	_, err := fmt.Sscanf(answer.Header.Get("Content-Range"), "bytes %d-%d/%s", &r.start, &last, &size)
	r.end, r.size = last+1, unknown
	if err == nil && size != "*" {
		r.size, err = strconv.ParseInt(size, 10, 64)
	}
	if err != nil || r.start < 0 || r.start > req.start || r.end <= req.start ||
		(size != "*" && r.end > r.size) ||
		(answer.ContentLength != unknown && answer.ContentLength != r.end-r.start) {
		return errBadRange
	}
	return nil
}

func isPage(answer *http.Response, m mirror) bool {
	return strings.HasPrefix(answer.Header.Get("Content-Type"), "text/html") &&
		!strings.Contains(strings.ToLower(path.Ext(m.url.Path)), "htm")
}

func statusError(answer *http.Response) error {
	code := answer.StatusCode
	err := fmt.Errorf("the server answered %d %s", code, http.StatusText(code))
	switch {
	case code == http.StatusNotFound, code == http.StatusGone:
		return ErrNotFound
	case code == http.StatusForbidden && strings.HasPrefix(answer.Header.Get("Content-Type"), "application/xml"):
		// Object stores that may not be listed deny access to what does not exist.
		return fmt.Errorf("%w: %w", ErrNotFound, err)
	case code >= http.StatusInternalServerError, code == http.StatusRequestTimeout, code == http.StatusTooManyRequests:
		seconds, _ := strconv.ParseUint(answer.Header.Get("Retry-After"), 10, 16)
		return passingError{err, min(time.Duration(seconds)*time.Second, maxRetryAfter)}
	}
	return err
}
