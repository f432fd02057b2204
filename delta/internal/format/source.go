package format

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// Source is one mirror, as the formats see it while its index is read. It is not
// safe for concurrent use.
type Source struct {
	// Mirror reads this mirror alone, so that its index files belong together.
	Mirror *fetch.Client
	// File is the name within Mirror when the source names a file, not a directory.
	File string
	// Name chooses among several repositories. It may be empty.
	Name string
	// Keyring is nil when no signature is to be checked. Otherwise an index that
	// no good signature vouches for is an error, and the head's stamp has a signer.
	Keyring *pgp.Keyring
	// State is what the cache holds and has followed.
	State cache.State
	Log   *slog.Logger

	sumsRead bool
	sums     *sumfile.Index
	sumsErr  error
}

// Sums returns the mirror's sha512sum.txt, authenticated when there is a keyring.
// It is fetched once. When the mirror has none the error matches fetch.ErrNotFound.
func (s *Source) Sums(ctx context.Context) (*sumfile.Index, error) {
	if s.sumsRead {
		return s.sums, s.sumsErr
	}
	s.sumsRead = true
	data, err := s.Mirror.Get(ctx, sumfile.Name, sumfile.MaxSize)
	if err != nil {
		s.sumsErr = err
	} else if s.sums, err = sumfile.Parse(data, s.Keyring); err != nil {
		s.sumsErr = fmt.Errorf("%s: %w", s.Mirror.URL(sumfile.Name), err)
	}
	return s.sums, s.sumsErr
}

// Vouch checks an index file against sha512sum.txt and returns that document's
// stamp. With a keyring the file must be listed; without, it is checked if it is.
func (s *Source) Vouch(ctx context.Context, name string, data []byte) (cache.Stamp, error) {
	sums, err := s.Sums(ctx)
	if errors.Is(err, fetch.ErrNotFound) {
		if s.Keyring == nil {
			return cache.Stamp{}, nil
		}
		return cache.Stamp{}, fmt.Errorf("no signed index vouches for %s: %w", name, err)
	}
	if err != nil {
		return cache.Stamp{}, err
	}
	if _, listed := sums.Sums[name]; !listed && s.Keyring == nil {
		return cache.Stamp{}, nil
	}
	if err := sums.Check(name, data); err != nil {
		return cache.Stamp{}, fmt.Errorf("%s: %w", s.Mirror.URL(name), err)
	}
	return StampOf(sums), nil
}

// StampOf returns the stamp of a sha512sum.txt.
func StampOf(sums *sumfile.Index) cache.Stamp {
	return cache.Stamp{Signer: sums.Signature.Signer, Time: sums.Signature.Time, Serial: int64(min(sums.Serial, math.MaxInt64))}
}
