package delta

import (
	"context"
	"fmt"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
)

// eachOffer passes the indexes that admit accepts to use, the newest first, until that succeeds.
func (s *Syncer) eachOffer(ctx context.Context, mirrors *fetch.Client, state cache.State, admit, use func(index.Offer) error) error {
	request := index.Request{Client: mirrors, State: state, Admit: admit, Overdue: s.CheckCurrent() != nil}
	return s.chooser.Choose(ctx, request, func(o index.Offer) error {
		if index.CheckNotBehind(state, o.Index) == nil {
			s.listing.Store(&listing{o.Head().ID, o.Releases(), o.Keep, o.KeepFor})
		}
		return use(o)
	})
}

// newestOffer returns the best index that the mirrors have, even one that an update would refuse.
func (s *Syncer) newestOffer(ctx context.Context, mirrors *fetch.Client) (offer index.Offer, err error) {
	err = s.eachOffer(ctx, mirrors, s.cache.State(), func(index.Offer) error { return nil }, func(o index.Offer) error {
		offer = o
		return nil
	})
	return offer, err
}

// admit says why an offer's head is not to be followed.
func (u *update) admit(o index.Offer) error {
	if err := u.checkFresh(o); err != nil {
		return err
	}
	state, head := u.state(), o.Head()
	// That one mirror has only what is here must not hide that another's news failed.
	if current, _ := state.Find(state.Current); current.Version == head.Version && current.ID == head.ID && u.lastFailure != nil {
		return u.lastFailure
	}
	return u.failed[u.keyOf(o, head.Release)]
}

// checkFresh refuses an index that is behind or has expired.
func (u *update) checkFresh(o index.Offer) error {
	if err := index.CheckNotBehind(u.stateFor(new(o.Head())), o.Index); err != nil || u.takesExpired {
		return blame(o, err)
	}
	return checkUnexpired(o)
}

func checkUnexpired(o index.Offer) error { return blame(o, index.CheckExpiry(o.Head().Stamp)) }

// blame names the offer's mirror in err, which may be nil.
func blame(o index.Offer, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", o.Client, err)
	}
	return nil
}

// state returns the cache's state as this update sees it.
func (u *update) state() cache.State { return u.stateFor(nil) }

// stateFor is state for an index with the given head.
func (u *update) stateFor(head *format.Head) cache.State {
	state := u.cache.State()
	if u.rewind || u.foreign && u.isOtherRepository(state, head) {
		state.ForgetHistory()
	} else if u.foreign {
		state.Epoch++ // Its versions' names say nothing of this source's content.
	}
	return state
}
