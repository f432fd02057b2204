package delta

import (
	"errors"
	"fmt"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// portageMaxAge is the age at which Portage warns of Gentoo's tree.
const portageMaxAge = 3 * 24 * time.Hour

// ErrTooOld matches the error of a sync whose result exceeds [Options.MaxAge].
var ErrTooOld = errors.New("the mirror may have stopped updating")

func (s *Syncer) checkAge(current Version) error {
	if age := time.Since(current.Date()); s.opts.MaxAge > 0 && age > s.opts.MaxAge {
		return fmt.Errorf("version %s of %s is %s old, which is over --max-age %s: %w",
			current.Version, s.origin.Label, age.Round(time.Second), s.opts.MaxAge, ErrTooOld)
	}
	return nil
}

// looksOld reports whether a version is past the age that draws a warning or an error.
func (s *Syncer) looksOld(current Version) bool {
	limit := s.opts.WarnAge
	if limit == 0 && current.Name == "gentoo" {
		limit = portageMaxAge
	}
	return limit > 0 && time.Since(current.Date()) > limit || s.checkAge(current) != nil
}

// redate gives a generation the date that the newest index has for its release, so that
// a wrong date lasts only until the next index. No date lies in the future.
func redate(gen *cache.Generation, state cache.State, head format.Head, release format.Release) {
	date, now := release.Published, time.Now()
	if date.IsZero() && release.ID == head.ID {
		date = head.Stamp.Time
	}
	if !date.IsZero() && !date.After(now) && (gen.Published.IsZero() || index.CompareToNewest(state, head) >= 0) {
		gen.Published = date
	}
	if gen.Date().After(now) {
		gen.Published = now
	}
}
