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

// ErrBehind matches the refusal of an index that is older than one followed before.
var ErrBehind = errors.New("the mirror is behind, or an old index was replayed")

// Source is one mirror, as the formats see it while its index is read. It is not
// safe for concurrent use.
type Source struct {
	// Mirror reads this mirror alone, so that its index files belong together.
	Mirror *fetch.Client
	// File is the name within Mirror when the source names a file, not a directory.
	File string
	// Name chooses among several repositories. It may be empty.
	Name string
	// Match is a file name in which @v stands for the version. It may be empty.
	Match string
	// Chosen is set when the user named the format, so that no other will be asked.
	Chosen bool
	// Keyring is nil when no signature is to be checked. Otherwise an index that
	// no good signature vouches for is an error, and the head's stamp has a signer.
	Keyring *pgp.Keyring
	// NoVerify allows remote mirrors with no Keyring.
	NoVerify bool
	// State is what the cache holds and has followed.
	State cache.State
	// Cache is only for reading the files of State's generations.
	Cache *cache.Cache
	Log   *slog.Logger

	sumsRead bool
	sums     *sumfile.Index
	sumsErr  error
	sumsLost bool
}

// MirrorList redirects the syncer from a source to the mirrors that it names. The syncer
// chooses among those as among any.
type MirrorList struct {
	Mirrors *fetch.Client
	// ReadIndex reads one of them. It is safe for concurrent use.
	ReadIndex func(ctx context.Context, mirror *fetch.Client) (Index, error)
}

func (l *MirrorList) Error() string { return "the source is a list of mirrors" }

// Sums returns the mirror's sha512sum.txt, authenticated when there is a keyring.
// It is fetched once. When the mirror has none the error matches fetch.ErrNotFound.
func (s *Source) Sums(ctx context.Context) (*sumfile.Index, error) {
	if s.sumsRead {
		return s.sums, s.sumsErr
	}
	s.sumsRead = true
	data, err := s.Mirror.Get(ctx, sumfile.Name, sumfile.MaxSize, nil)
	if err != nil {
		s.sumsErr, s.sumsLost = err, true
	} else if s.sums, err = sumfile.Parse(data, s.Keyring); err != nil {
		s.sumsErr = fmt.Errorf("%s: %w", s.Mirror.URL(sumfile.Name), err)
	}
	return s.sums, s.sumsErr
}

// Note returns what the publisher has noted in sha512sum.txt, if that has been read.
func (s *Source) Note(repository, key string) string {
	if s.sums == nil {
		return ""
	}
	return s.sums.Note(repository, key)
}

// LacksSums reports whether sha512sum.txt was asked for, and did not come.
func (s *Source) LacksSums() bool { return s.sumsLost }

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
	stamp := StampOfSignature(sums.Signature)
	stamp.Serial, stamp.Counted = int64(min(sums.Serial, math.MaxInt64)), sums.Serial > 0
	if !sums.Expires.IsZero() && (stamp.Expires.IsZero() || sums.Expires.Before(stamp.Expires)) {
		stamp.Expires = sums.Expires
	}
	return stamp
}

// StampOfSignature returns the stamp of an index that says nothing of its own age.
func StampOfSignature(signature pgp.Signature) cache.Stamp {
	return cache.Stamp{Signer: signature.Signer, Time: signature.Time, Expires: signature.Expires}
}
