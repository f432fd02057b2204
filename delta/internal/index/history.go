package index

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
)

const (
	// maxFollowed bounds the versions remembered: years of daily ones.
	maxFollowed = 2000
	// clockSlack is how far two sound clocks may differ.
	clockSlack = time.Minute
	// maxMisdating is how far ahead a signature can be dated and still pass.
	maxMisdating = 24 * time.Hour
)

// ErrExpired matches the error of [CheckExpiry].
var ErrExpired = errors.New("its index has expired")

// CheckExpiry refuses an index past the time that its publisher gave it.
func CheckExpiry(stamp cache.Stamp) error {
	if stamp.Expires.IsZero() || time.Now().Before(stamp.Expires) {
		return nil
	}
	return fmt.Errorf("%w, at %s: the mirror has stopped updating, or this machine's clock is wrong",
		ErrExpired, stamp.Expires.UTC().Format(time.RFC3339))
}

// CheckNotBehind refuses an index that would move the cache to an earlier version.
func CheckNotBehind(state cache.State, index format.Index) error {
	head := index.Head()
	if len(state.Followed) == 0 {
		return nil
	}
	latest, order := state.Followed[len(state.Followed)-1], CompareToNewest(state, head)
	if head.Version == latest && !head.Unversioned && order < 0 {
		// A mirror that lags by a fresh signature alone is harmless, if it offers what is here.
		if slices.ContainsFunc(state.Generations, func(g cache.Generation) bool { return g.ID == head.ID }) {
			return nil
		}
	}
	if order < 0 {
		return fmt.Errorf("its index, for version %s, is older than the one of %s that brought %s: %w",
			head.Version, state.Newest.Time.UTC().Format(time.DateTime), latest, format.ErrBehind)
	}
	if named, ok := index.(format.Orderer); ok && head.Stamp.Signer != "" && !head.Unversioned && named.CompareVersions(head.Version, latest) < 0 {
		return fmt.Errorf("its greatest version, %s, is older than %s: %w", head.Version, latest, format.ErrBehind)
	}
	if !wasLeft(state, head.Version) {
		return nil
	}
	// Only the publisher may go back, which shows in an index that is provably later.
	deliberate := !head.Hinted && order > 0
	if head.Stamp.Signer == "" {
		deliberate = deliberate || head.Unversioned || lists(index, latest)
	}
	if deliberate {
		return nil
	}
	if head.Hinted && head.Stamp.Signer != "" {
		return fmt.Errorf("an unsigned comment in its index names version %s, which is older than %s: the comment was edited, %w", head.Version, latest, format.ErrBehind)
	}
	return fmt.Errorf("its index names version %s, which is older than %s: %w", head.Version, latest, format.ErrBehind)
}

// wasLeft reports whether the cache followed a version, and then another.
func wasLeft(state cache.State, version string) bool {
	i := slices.Index(state.Followed, version)
	return i >= 0 && i < len(state.Followed)-1
}

func lists(index format.Index, version string) bool {
	return slices.ContainsFunc(index.Releases(), func(r format.Release) bool { return r.Version == version })
}

// CompareToNewest is negative for an index from before the newest that was followed,
// positive for one from after it, and zero when nothing proves either. Dates decide,
// unless one of them is known to come from a clock that ran ahead.
func CompareToNewest(state cache.State, head format.Head) int {
	offered, newest := head.Stamp, state.Newest
	// An unsigned stamp proves nothing against a signed one.
	if (offered.Signer == "") != (newest.Signer == "") || offered.Time.IsZero() || newest.Time.IsZero() {
		return 0
	}
	byDate := cmp.Or(offered.Time.Compare(newest.Time), cmp.Compare(offered.Serial, newest.Serial))
	wrong, soon := misdating(state), time.Now().Add(clockSlack)
	inDoubt := offered.Time.After(soon) || !offered.Time.After(wrong.Dated) && !newest.Time.After(wrong.Dated)
	switch {
	case !inDoubt:
	case offered.Counted && newest.Counted:
		if offered.Time.After(newest.Time.Add(-maxMisdating)) {
			return cmp.Or(cmp.Compare(offered.Serial, newest.Serial), byDate)
		}
	case newest.Time.Equal(wrong.Dated):
		// What a sound clock dated after the misdated index was seen came after it.
		sound := !offered.Time.Before(wrong.Seen.Truncate(time.Second)) && offered.Time.Before(soon)
		if byDate < 0 && sound && !wasLeft(state, head.Version) {
			return 1
		}
	case offered.Time.Equal(wrong.Dated), wasLeft(state, head.Version) && !head.Unversioned:
		return -1
	}
	return byDate
}

// misdating returns the latest index that was followed before its date. The newest
// one is such an index if the last check lies before its date.
func misdating(state cache.State) cache.Misdating {
	if date := state.Newest.Time; date.After(state.Misdated.Dated) && date.After(state.Checked.Add(clockSlack)) {
		return cache.Misdating{Seen: state.Checked, Dated: date}
	}
	return state.Misdated
}

// isNewer reports whether one mirror's index is known to come after another's.
func isNewer(state cache.State, index, other format.Index) bool {
	head, otherHead := index.Head(), other.Head()
	if head.Latest != otherHead.Latest {
		return head.Latest
	}
	var followed cache.State
	Follow(&followed, otherHead)
	if wrong := misdating(state); !wrong.Dated.Before(followed.Misdated.Dated) {
		followed.Misdated = wrong // The cache knows since when that date has been about.
	}
	order := CompareToNewest(followed, head)
	if order == 0 && head.Stamp.Counted && otherHead.Stamp.Counted {
		order = cmp.Compare(head.Stamp.Serial, otherHead.Stamp.Serial)
	}
	if order != 0 {
		return order > 0
	}
	if knows, known := lists(index, otherHead.Version), lists(other, head.Version); knows || known {
		return !known
	}
	// Dates and revisions are the last evidence.
	number, err := strconv.ParseUint(head.Version, 10, 64)
	otherNumber, otherErr := strconv.ParseUint(otherHead.Version, 10, 64)
	return err == nil && otherErr == nil && !head.Unversioned && number > otherNumber
}

// Follow remembers head as the latest that was followed.
func Follow(state *cache.State, head format.Head) {
	// What an unsigned index says never displaces the signed evidence.
	if CompareToNewest(*state, head) >= 0 && (head.Stamp.Signer != "" || state.Newest.Signer == "") {
		if head.Stamp.Signer != "" && state.Newest.Signer == "" {
			state.Followed, state.Misdated = nil, cache.Misdating{}
		} else {
			state.Misdated = misdating(*state)
		}
		state.Newest = head.Stamp
	}
	for _, version := range slices.Concat(head.Unordered, []string{head.Version}) {
		state.Followed = append(slices.DeleteFunc(state.Followed, func(v string) bool { return v == version }), version)
	}
	state.Followed = state.Followed[max(len(state.Followed)-maxFollowed, 0):]
	state.Checked = time.Now()
	state.Misdated = misdating(*state)
}
