package fetch

import (
	"bytes"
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

// conditionOf returns [response.condition] for an answer with a whole file.
func conditionOf(header http.Header) string {
	switch {
	case !isSettled(header):
	case header.Get("ETag") != "":
		return "If-None-Match"
	case header.Get("Last-Modified") != "":
		return "If-Modified-Since"
	}
	return ""
}

// rememberIndex keeps the content of a response from m, which is nil for an empty file.
func (s *shared) rememberIndex(m mirror, from *response, data []byte) {
	if from != nil && from.condition != "" && len(data) <= maxCachedIndex {
		_, _ = s.indexes.Get(m.url.String(), func() (*cachedIndex, error) {
			return &cachedIndex{from.redirect, from.condition, from.validator, bytes.Clone(data)}, nil
		})
	}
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
