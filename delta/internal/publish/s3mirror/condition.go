package s3mirror

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/deltafs/deltafs/delta/internal/publish"
)

// changedError means that a file is not the revision that was to be replaced.
type changedError struct{ now revision }

func (changedError) Error() string { return "the file has changed" }

func isChanged(err error) bool {
	_, changed := errors.AsType[changedError](err)
	return changed
}

// dialect is a way to make a write conditional.
type dialect int

const (
	_ dialect = iota // The zero value is the standard way.
	// unquoted is for Ceph's gateway, where an ETag in quotes never matches.
	unquoted
	// unsupported stands for reading just before the write, which leaves a short gap.
	unsupported
)

// onlyIf returns the header of a write that replaces nothing but the revision with that
// ETag, which may be absent.
func (d dialect) onlyIf(etag string) http.Header {
	switch {
	case etag == absent:
		return http.Header{"If-None-Match": {"*"}}
	case d == unquoted:
		return http.Header{"If-Match": {etag}}
	}
	return http.Header{"If-Match": {`"` + etag + `"`}}
}

// swap replaces the revision old, which may be absent, and returns the new ETag.
func (m *Mirror) swap(ctx context.Context, name, old string, data []byte) (etag string, err error) {
	if m.conditions == unsupported {
		if now, err := m.read(ctx, name); err != nil {
			return "", err
		} else if now.etag != old {
			return "", changedError{now}
		}
		return m.putBytes(ctx, name, data, http.Header{})
	}
	if etag, err = m.putBytes(ctx, name, data, m.conditions.onlyIf(old)); !isConflict(err) {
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
	return "", changedError{now}
}

var errMisjudged = errors.New("the store refused a conditional write although the file has not changed")

func isConflict(err error) bool {
	return statusOf(err) == http.StatusPreconditionFailed || statusOf(err) == http.StatusConflict || isMissing(err)
}
