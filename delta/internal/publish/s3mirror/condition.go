package s3mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/deltafs/deltafs/delta/internal/publish"
)

var errChanged = errors.New("the file has changed")

// dialect is a way to make a write conditional.
type dialect int

const (
	_ dialect = iota // The zero value is the standard way.
	// unquoted is for Ceph's gateway, where an ETag in quotes never matches.
	unquoted
	// unsupported stands for reading just before the write, which leaves a short gap.
	unsupported
)

// condition is a header that a write must meet.
type condition struct{ header, value string }

type conditionKey struct{}

// onlyIf returns a context whose writes replace nothing but the revision with that
// ETag, which may be absent.
func (d dialect) onlyIf(ctx context.Context, etag string) context.Context {
	c := condition{"If-Match", `"` + etag + `"`}
	if etag == absent {
		c = condition{"If-None-Match", "*"}
	} else if d == unquoted {
		c.value = etag
	}
	return context.WithValue(ctx, conditionKey{}, c)
}

// conditionalTransport adds the header, since minio-go has no way to leave out the quotes.
type conditionalTransport struct{ http.RoundTripper }

func (t conditionalTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if c, ok := req.Context().Value(conditionKey{}).(condition); ok && req.Method == http.MethodPut {
		req = req.Clone(req.Context())
		req.Header.Set(c.header, c.value)
	}
	return t.RoundTripper.RoundTrip(req)
}

// swap replaces the revision old, which may be absent, and returns the new ETag.
func (m *Mirror) swap(ctx context.Context, name, old string, data []byte) (etag string, err error) {
	if m.conditions == unsupported {
		if now, err := m.read(ctx, name); err != nil {
			return "", err
		} else if now.etag != old {
			return "", errChanged
		}
		return m.putBytes(ctx, name, data)
	}
	if etag, err = m.putBytes(m.conditions.onlyIf(ctx, old), name, data); !isConflict(err) {
		return etag, err
	}
	now, err := m.read(ctx, name)
	switch {
	case err != nil:
		return "", err
	case now.etag != absent && bytes.Equal(now.data, data):
		return now.etag, nil // A write whose answer was lost was repeated, and met itself.
	case now.etag == old:
		return "", fmt.Errorf("%s: %w", publish.Locate(m, name), errMisjudged)
	}
	return "", errChanged
}

var errMisjudged = errors.New("the store refused a conditional write although the file has not changed")

func isConflict(err error) bool {
	return statusOf(err) == http.StatusPreconditionFailed || statusOf(err) == http.StatusConflict || errors.Is(err, fs.ErrNotExist)
}
