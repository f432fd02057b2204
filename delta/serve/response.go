package serve

import (
	"io"
	"net/http"
	"strconv"
	"strings"
)

// responseWriter amends the answers of net/http.
type responseWriter struct{ http.ResponseWriter }

func (w responseWriter) WriteHeader(status int) {
	header, preamble := w.Header(), ""
	if status >= http.StatusBadRequest {
		header.Set("Cache-Control", "no-store") // The file may be about to appear.
	}
	if length, err := strconv.ParseInt(header.Get("Content-Length"), 10, 64); err == nil && strings.HasPrefix(header.Get("Content-Type"), "multipart/") {
		// zsync skips a line before each part, the first too, where nginx and Apache send an empty one.
		preamble = "\r\n"
		header.Set("Content-Length", strconv.FormatInt(length+int64(len(preamble)), 10))
	}
	w.ResponseWriter.WriteHeader(status)
	if preamble != "" {
		_, _ = io.WriteString(w.ResponseWriter, preamble)
	}
}

// ReadFrom keeps the use of sendfile.
func (w responseWriter) ReadFrom(r io.Reader) (int64, error) { return io.Copy(w.ResponseWriter, r) }
