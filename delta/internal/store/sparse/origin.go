package sparse

import (
	"context"
	"errors"
	"io"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

// Origin supplies a file's bytes. Choosing a mirror, trying again and giving up on a
// silent server are its business: every call must end by itself.
type Origin interface {
	// OpenRange starts reading length bytes at off. If the server sends the file
	// from its start instead, whole is true.
	OpenRange(ctx context.Context, off, length int64) (body Body, whole bool, err error)
}

// Body is a range on its way.
type Body interface {
	// ReadChecked fills data with the next bytes, from a copy that check accepts.
	// If there is none, its error matches that of check.
	ReadChecked(data []byte, check func(data []byte) error) error
	io.Closer
}

// Remote is a file on a client's mirrors. A copy that differs in Size or Validator,
// where those are given, is passed over.
type Remote struct {
	Client    *fetch.Client
	Name      string
	Size      int64
	Validator string
}

// OpenRange implements [Origin].
func (r Remote) OpenRange(ctx context.Context, off, length int64) (Body, bool, error) {
	part, err := r.Client.OpenPart(ctx, r.Name, byterange.Range{Offset: off, Length: length}, r.Size)
	if err != nil {
		return nil, false, err
	}
	return remoteBody{part, r.Validator}, part.Whole, nil
}

// Replaced reports whether the mirrors have the file only with another Validator.
func (r Remote) Replaced(ctx context.Context) bool {
	body, _, err := r.OpenRange(ctx, 0, 1)
	if err != nil {
		return false
	}
	defer body.Close()
	return errors.Is(body.ReadChecked(make([]byte, 1), func([]byte) error { return nil }), errReplaced)
}

type remoteBody struct {
	*fetch.Part
	wanted string // The validator, if any.
}

var errReplaced = errors.New("the file has been replaced")

func (b remoteBody) ReadChecked(data []byte, check func([]byte) error) error {
	return b.Part.ReadChecked(data, func(data []byte) error {
		if b.wanted != "" && !b.Matches(b.wanted) {
			return errReplaced
		}
		return check(data)
	})
}
