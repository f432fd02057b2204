package fetch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"

	"github.com/deltafs/deltafs/fetch/bucket"
)

var errBadRange = errors.New("the server's answer to a range request is unusable")

// message is what a request carries to its URL.
type message struct {
	method string
	header http.Header
	body   *io.SectionReader
	// ifChanged, if set, is a copy that need not be sent again.
	ifChanged *cachedIndex
}

// send makes one request, when the host has room for it. The response's body is
// metered, and both bodies are watched for stalls.
func (c *Client) send(ctx context.Context, m mirror, msg message) (*http.Response, error) {
	if m.endpoint != nil {
		return nil, errNoFiles
	}
	slot, err := c.throttleOf(m.url.Host).acquire(ctx)
	if err != nil {
		return nil, err
	}
	c.requests.Add(1)
	dog := c.startWatchdog(ctx, slot.release)
	resp, err := route{c.shared, m, msg.ifChanged}.do(newRequest(dog, m, msg))
	if err != nil {
		defer dog.Close()
		return nil, explainFailure(err, dog)
	}
	dog.watch(resp.Body)
	if resp.Body = dog; isBusy(resp.StatusCode) {
		defer dog.Close()
		return nil, c.busy(resp, slot)
	}
	dropFalseEncodings(resp.Header)
	var interrupt func()
	if msg.method == http.MethodGet && isResumable(resp) {
		interrupt = dog.interrupt
	}
	slot.accepted(interrupt)
	resp.Body = readCloser{meter{ctx, c, m.health, dog}, dog}
	if resp.StatusCode >= http.StatusMultipleChoices {
		// Reading a short explanation to its end keeps the connection usable.
		explanation, _ := io.ReadAll(io.LimitReader(dog, maxExplanation))
		resp.Body = readCloser{bytes.NewReader(explanation), dog}
	}
	return resp, nil
}

func newRequest(dog *watchdog, m mirror, msg message) *http.Request {
	target := *m.url
	target.User = nil
	m.bypassCaches(&target, msg.header)
	if msg.header.Get("User-Agent") == "" {
		msg.header.Set("User-Agent", "deltafs")
	}
	req := (&http.Request{Method: msg.method, URL: &target, Header: msg.header}).WithContext(dog.ctx)
	if user := m.url.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	if msg.body != nil && msg.body.Size() > 0 {
		req.ContentLength = msg.body.Size()
		req.GetBody = func() (io.ReadCloser, error) {
			return io.NopCloser(upload{dog, io.NewSectionReader(msg.body, 0, msg.body.Size())}), nil
		}
		req.Body, _ = req.GetBody()
	}
	return req
}

// explainFailure says why a request got no answer, and whether another may.
func explainFailure(err error, dog *watchdog) error {
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err // The wrapper quotes the query.
	}
	if setup, ok := errors.AsType[bucket.SetupError](err); ok && dog.stalled() {
		return mark(errors.New(setup.Error()), errStalled, errPassing)
	} else if ok {
		return setup
	}
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
		return fmt.Errorf("%w; if the mirror has an authority of its own, give its CA file", err)
	}
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" && strings.Contains(alert.Err.Error(), "certificate") {
		return fmt.Errorf("%w: %w; %s", ErrRefused, alert, wantsCertificate)
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted || errors.Is(err, errSetup) || errors.Is(err, errRedirect) {
		return err
	}
	return dog.explain(err)
}

// busy slows the requests to a host that has refused one for now.
func (s *shared) busy(answer *http.Response, slot *slot) error {
	stated, _ := readStatus(answer)
	busy := busyError{error: stated, pause: retryAfter(answer.Header), patience: outagePatience}
	if busy.pause > 0 {
		busy.error = fmt.Errorf("%w, and asks to be tried again in %v", stated, busy.pause)
		busy.patience = patienceInStalls * s.opts.StallTimeout
	} else if answer.StatusCode == http.StatusTooManyRequests || stated.Code != "" { // A store that says why is not down.
		busy.patience = max(s.opts.StallTimeout, outagePatience)
	}
	switch method := answer.Request.Method; {
	case method == http.MethodPut || method == http.MethodDelete:
		// Stores limit the writes to each key, which says nothing about the others.
	case busy.pause > busy.patience:
		busy.load = slot.refused(0) // This call gives up; one that a user starts later may ask again.
	default:
		busy.load = slot.refused(busy.pause)
	}
	return busy
}

func isResumable(answer *http.Response) bool {
	return answer.Header.Get("Content-Encoding") == "" &&
		(answer.StatusCode == http.StatusPartialContent || answer.Header.Get("Accept-Ranges") == "bytes")
}

// openRemote falls back on the whole file when a server rejects or garbles a range.
func (c *Client) openRemote(ctx context.Context, m mirror, req request) (*response, error) {
	sent, whole := req, request{end: unknown}
	if req.start == 0 && req.ranged() && m.health.ignoresRange() {
		sent = whole // A range that is garbled would be sent twice.
	}
	resp, err := c.get(ctx, m, sent)
	if errors.Is(err, errBadRange) && sent.ranged() {
		resp, err = c.get(ctx, m, whole)
	}
	if err != nil || !req.ranged() || resp.page {
		return resp, err
	}
	if req.start > 0 || resp.size == unknown || req.end < resp.size { // Asking for everything proves nothing.
		resp.rangeIgnored = resp.start == 0 && resp.end == resp.size
		if sent.ranged() {
			m.health.noteRange(!resp.rangeIgnored)
		}
	}
	return resp, nil
}

func (c *Client) get(ctx context.Context, m mirror, req request) (*response, error) {
	msg := message{method: http.MethodGet, header: http.Header{"Accept-Encoding": {"identity"}}}
	switch {
	case req.end != unknown:
		msg.header.Set("Range", fmt.Sprintf("bytes=%d-%d", req.start, req.end-1))
	case req.start > 0:
		msg.header.Set("Range", fmt.Sprintf("bytes=%d-", req.start))
	case req.index: // Caches on the way revalidate, and the server sends the file only if it has changed.
		if msg.header = (http.Header{"Accept-Encoding": {"gzip"}, "Cache-Control": {"no-cache"}}); m.bypass == throughCaches {
			msg.ifChanged, _ = c.indexes.Peek(m.url.String())
		}
	}
	answer, err := c.send(ctx, m, msg)
	if err != nil {
		return nil, err
	}
	if cached := msg.ifChanged; cached != nil && answer.StatusCode == http.StatusNotModified && cached.redirect == redirectOf(answer.Request) {
		size := int64(len(cached.data))
		return &response{body: readCloser{bytes.NewReader(cached.data), answer.Body}, end: size, size: size}, nil
	}
	if req.index {
		c.forgetIndex(m)
	}
	return interpret(answer, m, req)
}

// interpret checks an answer against its request, and closes it on an error.
func interpret(answer *http.Response, m mirror, req request) (*response, error) {
	resp := &response{
		body:      answer.Body,
		end:       answer.ContentLength,
		size:      answer.ContentLength,
		source:    m,
		redirect:  redirectOf(answer.Request),
		validator: cmp.Or(answer.Header.Get("ETag"), answer.Header.Get("Last-Modified")),
	}
	if resp.redirect != "" {
		resp.source = m.movedTo(*answer.Request.URL)
	}
	var err error
	switch code := answer.StatusCode; {
	case code == http.StatusOK:
		resp.page, resp.condition = isPage(answer, m), conditionOf(answer.Header)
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
		err = statusError(answer, m)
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
