package fetch

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
)

// dropFalseEncodings leaves in Content-Encoding only what changes the bytes. Stores repeat
// whatever an uploader sent there, such as aws-chunked or the name of a character set.
func dropFalseEncodings(header http.Header) {
	labels := strings.Split(strings.ToLower(strings.Join(header.Values("Content-Encoding"), ",")), ",")
	header.Del("Content-Encoding")
	for _, label := range labels {
		if label = strings.TrimPrefix(strings.TrimSpace(label), "x-"); slices.Contains([]string{"gzip", "br", "zstd", "deflate", "compress"}, label) {
			header.Add("Content-Encoding", label)
		}
	}
}

// decode undoes a content encoding, which proxies and object stores apply even
// when asked not to.
func (r *response) decode(answer *http.Response, m mirror) error {
	switch encoding := strings.Join(answer.Header.Values("Content-Encoding"), ", "); encoding {
	case "":
		return nil
	case "gzip":
	default:
		return fmt.Errorf("the server applied the content encoding %q, which is not supported", encoding)
	}
	// Some servers label a file that is itself gzip, and change nothing.
	labelOnly := strings.HasSuffix(m.url.Path, ".gz") || strings.HasSuffix(m.url.Path, ".tgz")
	if answer.StatusCode == http.StatusPartialContent {
		if labelOnly {
			return nil
		}
		return errBadRange // The range counts encoded bytes.
	}
	encoded := bufio.NewReader(r.body)
	r.body = readCloser{encoded, answer.Body}
	if labelOnly && !holdsGzip(encoded) {
		return nil
	}
	decoded, err := gzip.NewReader(encoded)
	if err != nil {
		return fmt.Errorf("undo the content encoding: %w", err)
	}
	r.body, r.end, r.size = readCloser{decoded, answer.Body}, unknown, unknown
	return nil
}

// holdsGzip reports whether a gzip stream has another inside it.
func holdsGzip(encoded *bufio.Reader) bool {
	start, _ := encoded.Peek(encoded.Size())
	inner, err := gzip.NewReader(bytes.NewReader(start))
	if err != nil {
		return false
	}
	magic, _ := io.ReadAll(io.LimitReader(inner, 2))
	return string(magic) == "\x1f\x8b"
}
