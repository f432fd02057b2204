package delta

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

// maxFollowed bounds the versions remembered: years of daily ones.
const maxFollowed = 2000

// checkNotBehind refuses an index that would move the cache to an earlier version.
func checkNotBehind(state cache.State, index format.Index) error {
	head := index.Head()
	if len(state.Followed) == 0 {
		return nil
	}
	latest := state.Followed[len(state.Followed)-1]
	if head.Version == latest && !head.Unversioned && isOlder(head.Stamp, state.Newest) {
		// A mirror that lags by a fresh signature alone is harmless, if it offers what is here.
		if slices.ContainsFunc(state.Generations, func(g cache.Generation) bool { return g.ID == head.ID }) {
			return nil
		}
	}
	if isOlder(head.Stamp, state.Newest) {
		return fmt.Errorf("its index, for version %s, is older than the one of %s that brought %s: the mirror is behind, or an old index was replayed",
			head.Version, state.Newest.Time.UTC().Format(time.DateTime), latest)
	}
	if head.Version == latest || !slices.Contains(state.Followed, head.Version) {
		return nil
	}
	// Only the publisher may go back, which shows in an index that is provably later.
	deliberate := !head.Hinted && isOlder(state.Newest, head.Stamp)
	if head.Stamp.Signer == "" {
		deliberate = deliberate || head.Unversioned ||
			slices.ContainsFunc(index.Releases(), func(r format.Release) bool { return r.Version == latest })
	}
	if deliberate {
		return nil
	}
	if head.Hinted && head.Stamp.Signer != "" {
		return fmt.Errorf("an unsigned comment in its index names version %s, which is older than %s", head.Version, latest)
	}
	return fmt.Errorf("its index names version %s, which is older than %s: the mirror is behind, or an old index was replayed", head.Version, latest)
}

// isOlder reports whether a is known to come before b. An unsigned stamp proves
// nothing against a signed one.
func isOlder(a, b cache.Stamp) bool {
	switch {
	case (a.Signer == "") != (b.Signer == "") || a.Time.IsZero() || b.Time.IsZero():
		return false
	case a.Time.Equal(b.Time):
		return a.Serial < b.Serial
	}
	return a.Time.Before(b.Time)
}

// follow remembers head as the latest that was followed.
func follow(state *cache.State, head format.Head) {
	// What an unsigned index says never displaces the signed evidence.
	if !isOlder(head.Stamp, state.Newest) && (head.Stamp.Signer != "" || state.Newest.Signer == "") {
		if head.Stamp.Signer != "" && state.Newest.Signer == "" {
			state.Followed = nil
		}
		state.Newest = head.Stamp
	}
	for _, version := range slices.Concat(head.Passed, []string{head.Version}) {
		state.Followed = append(slices.DeleteFunc(state.Followed, func(v string) bool { return v == version }), version)
	}
	state.Followed = state.Followed[max(len(state.Followed)-maxFollowed, 0):]
	state.Checked = time.Now()
}

// ErrTooOld matches the error of a sync whose result exceeds [Options.MaxAge].
var ErrTooOld = errors.New("the mirror may have stopped updating")

func (s *Syncer) checkAge(current Version) error {
	if age := time.Since(current.Date()); s.opts.MaxAge > 0 && age > s.opts.MaxAge {
		return fmt.Errorf("version %s of %s is %s old, which is over --max-age %s: %w",
			current.Version, s.origin.label, age.Round(time.Second), s.opts.MaxAge, ErrTooOld)
	}
	return nil
}
