package fetch

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"time"
)

// These bound the copies of small files that are kept for conditional requests, in bytes.
const maxCachedIndex, maxCachedIndexes = 1 << 20, 16 << 20

type cachedIndex struct {
	// redirect is where a redirect led, if one did. The validator means nothing elsewhere.
	redirect             string
	condition, validator string
	data                 []byte
}

// openIndex asks caches on the way to revalidate, and the server to send the
// file only if it has changed.
func (s *shared) openIndex(ctx context.Context, m mirror) (*response, error) {
	var cached *cachedIndex
	if m.bypass == throughCaches {
		cached, _ = s.indexes.Peek(m.url.String())
	}
	header := http.Header{"Accept-Encoding": {"gzip"}, "Cache-Control": {"no-cache"}}
	answer, err := s.send(ctx, m, message{method: http.MethodGet, header: header, ifChanged: cached})
	if err != nil {
		return nil, err
	}
	if cached != nil && answer.StatusCode == http.StatusNotModified && cached.redirect == redirectOf(answer.Request) {
		size := int64(len(cached.data))
		return &response{body: readCloser{bytes.NewReader(cached.data), answer.Body}, end: size, size: size}, nil
	}
	s.forgetIndex(m)
	resp, err := interpret(answer, m, request{end: unknown})
	if err == nil && answer.StatusCode == http.StatusOK && resp.validator != "" && isSettled(answer.Header) {
		index := &cachedIndex{redirect: redirectOf(answer.Request), condition: "If-Modified-Since", validator: resp.validator}
		if answer.Header.Get("ETag") != "" {
			index.condition = "If-None-Match"
		}
		resp.body = &recorder{ReadCloser: resp.body, size: resp.size, done: func(data []byte) {
			_, _ = s.indexes.Get(m.url.String(), func() (*cachedIndex, error) {
				index.data = data
				return index, nil
			})
		}}
	}
	return resp, err
}

func (s *shared) forgetIndex(m mirror) {
	if m.url != nil {
		s.indexes.Remove(m.url.String())
	}
}

// isSettled reports whether a file is old enough for its validator to be
// trusted. Most servers derive it from the time in seconds and the size, which a
// second change within the same second can leave as they are.
func isSettled(header http.Header) bool {
	modified, err := http.ParseTime(header.Get("Last-Modified"))
	if err != nil {
		return true
	}
	now, err := http.ParseTime(header.Get("Date"))
	return err == nil && now.Sub(modified) >= 2*time.Second
}

// recorder reports the whole of a small body once it has been read.
type recorder struct {
	io.ReadCloser
	size int64
	data []byte
	done func(data []byte)
}

func (r *recorder) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if len(r.data) <= maxCachedIndex {
		r.data = append(r.data, p[:n]...)
	}
	if len(r.data) <= maxCachedIndex && (errors.Is(err, io.EOF) || int64(len(r.data)) == r.size) {
		r.done(r.data)
	}
	return n, err
}
