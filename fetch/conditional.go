package fetch

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

const (
	maxCachedIndex   = 1 << 20
	maxCachedIndexes = 16
)

// indexCache keeps the latest copies of small files for conditional requests.
type indexCache struct {
	mu    sync.Mutex
	byURL map[string]cachedIndex
}

type cachedIndex struct {
	condition, validator string
	data                 []byte
}

func (c *indexCache) get(m mirror) (cachedIndex, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	index, ok := c.byURL[m.String()]
	return index, ok
}

func (c *indexCache) put(m mirror, index cachedIndex) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byURL == nil || len(c.byURL) >= maxCachedIndexes {
		c.byURL = map[string]cachedIndex{}
	}
	c.byURL[m.String()] = index
}

func (c *indexCache) forget(m mirror) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.byURL, m.String())
}

// openIndex asks caches on the way to revalidate, and the server to send the
// file only if it has changed.
func (s *shared) openIndex(ctx context.Context, m mirror) (*response, error) {
	header := http.Header{"Accept-Encoding": {"gzip"}, "Cache-Control": {"no-cache"}}
	cached, isCached := s.indexes.get(m)
	if isCached = isCached && m.bypass == throughCaches; isCached {
		header.Set(cached.condition, cached.validator)
	}
	answer, err := s.send(ctx, http.MethodGet, m, header)
	if err != nil {
		return nil, err
	}
	if isCached && answer.StatusCode == http.StatusNotModified {
		size := int64(len(cached.data))
		return &response{body: readCloser{bytes.NewReader(cached.data), answer.Body}, end: size, size: size}, nil
	}
	s.indexes.forget(m)
	resp, err := interpret(answer, m, request{end: unknown})
	if err == nil && answer.StatusCode == http.StatusOK && resp.validator != "" && isSettled(answer.Header) {
		index := cachedIndex{condition: "If-Modified-Since", validator: resp.validator}
		if answer.Header.Get("ETag") != "" {
			index.condition = "If-None-Match"
		}
		resp.body = &recorder{ReadCloser: resp.body, size: resp.size, done: func(data []byte) {
			index.data = data
			s.indexes.put(m, index)
		}}
	}
	return resp, err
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
