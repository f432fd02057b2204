package format

import (
	"errors"

	"github.com/deltafs/deltafs/fetch"
)

// ErrMismatch reports bytes that lack the size or the hash that was published for
// them. Its text continues a sentence that names them.
var ErrMismatch = errors.New("does not match its hash")

// IsStale reports whether err suggests that the mirrors no longer hold what a
// generation was made from.
func IsStale(err error) bool {
	return errors.Is(err, ErrMismatch) || errors.Is(err, fetch.ErrCorrupt) || errors.Is(err, fetch.ErrNotFound)
}
