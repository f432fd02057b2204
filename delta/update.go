package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/internal/filesystem/container"
)

// Report is the outcome of an update.
type Report struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	// Previous is the version that was current before, if any.
	Previous string `json:"previous,omitempty"`
	Changed  bool   `json:"changed"`
	Pinned   bool   `json:"pinned"`
	// Route is how the version arrived; it is empty when nothing changed.
	Route string `json:"route,omitempty"`
	// Mirror is the one that served the index.
	Mirror string `json:"mirror,omitempty"`
	// Fetched counts the bytes received, the index included. Reused counts those
	// of the image that did not have to be.
	Fetched int64 `json:"fetched"`
	Reused  int64 `json:"reused"`
}

// routeKept is the route of a version that was still in the cache.
const routeKept = "kept"

// Sync makes the newest version on the mirrors the cache's current one, unless that
// is pinned. On an error other than [ErrTooOld] nothing has changed.
func (s *Syncer) Sync(ctx context.Context) (Report, error) { return s.sync(ctx, false) }

// Rewind is Sync for a mirror that was rebuilt or really went back: it follows an index
// that Sync refuses as older, and forgets those before. Signatures and expiry still count.
func (s *Syncer) Rewind(ctx context.Context) (Report, error) { return s.sync(ctx, true) }

func (s *Syncer) sync(ctx context.Context, rewind bool) (Report, error) {
	report, err := s.update(ctx, func(u *update) error {
		if state := s.cache.State(); state.Pinned {
			pinned, _ := state.Find(state.Current)
			if err := u.pin(ctx, pinned.Version); err != nil {
				return fmt.Errorf("the cache %s is pinned to a version that it cannot serve: %w", s.cache.Dir(), err)
			}
			return nil
		}
		u.rewind = rewind
		return s.eachOffer(ctx, u.state(), u.admit, func(o offer) error {
			return u.moveTo(ctx, o, o.Head().Release, func(state *cache.State) {
				// Versions without names have only the order in which the mirror served them.
				if follow(state, o.Head()); o.Head().Unversioned {
					state.MakeCurrentNewest()
				}
			})
		})
	})
	if err != nil || report.Pinned {
		return report, err
	}
	current := s.Status().Current
	if err := s.checkAge(current); err != nil {
		return report, err
	}
	if s.looksOld(current) {
		s.opts.Log.Warn(fmt.Sprintf("version %s of %s was published %s: %v, so try another",
			current.Version, s.origin.label, humanize.Time(current.Date()), ErrTooOld))
	}
	return report, nil
}

// update is one change of the current generation.
type update struct {
	*Syncer
	fetchedBefore int64
	record        cache.Update
	// failed keeps a release that could not be built from being tried for each mirror.
	failed      map[cache.Key]error
	lastFailure error
	// rewind gives up the history of the indexes followed so far.
	rewind bool
}

// state returns the cache's state as this update sees it.
func (u *update) state() cache.State {
	state := u.cache.State()
	if u.rewind {
		state.ForgetHistory()
	}
	return state
}

// admit says why an offer's head is not to be followed.
func (u *update) admit(o offer) error {
	state, head := u.state(), o.Head()
	if err := cmp.Or(checkNotBehind(state, o.Index), checkExpiry(head.Stamp)); err != nil {
		return fmt.Errorf("%s: %w", o.client, err)
	}
	// That one mirror has only what is here must not hide that another's news failed.
	if current, _ := state.Find(state.Current); current.Version == head.Version && current.ID == head.ID && u.lastFailure != nil {
		return u.lastFailure
	}
	return u.failed[u.keyOf(o, head.Release)]
}

// keyOf names the generation for a release. What was built without a signature, or
// under another, is never taken for what this one vouches for.
func (u *update) keyOf(o offer, release format.Release) cache.Key {
	id := release.ID + "\x00" + o.Head().Stamp.Signer
	if epoch := u.state().Epoch; epoch > 0 {
		id += fmt.Sprint("\x00", epoch)
	}
	return cache.KeyOf(string(o.format.name), release.Version, id)
}

// update runs change with the cache to itself, and reports the difference.
func (s *Syncer) update(ctx context.Context, change func(*update) error) (Report, error) {
	if err := s.lock(ctx); err != nil {
		return Report{}, err
	}
	defer s.unlock()
	var u *update
	before, fetchedBefore := s.cache.State(), s.origin.dir.Fetched()
	err := s.bound.quota.Insist(ctx, func() error {
		u = &update{Syncer: s, fetchedBefore: fetchedBefore, failed: map[cache.Key]error{}}
		return change(u)
	})
	if s.settleBound(ctx); err != nil {
		return Report{}, err
	}
	after := s.cache.State()
	previous, _ := before.Find(before.Current)
	current, _ := after.Find(after.Current)
	if !s.tidy || s.unfinished != "" || current.Key != previous.Key {
		s.tidy, s.unfinished = true, ""
		s.collect()
	}
	return Report{
		Name: current.Name, Version: current.Version, Previous: previous.Version, Pinned: after.Pinned,
		Changed: u.record.Route != "", Route: u.record.Route, Mirror: after.Mirror, Fetched: u.fetched(), Reused: u.record.Reused,
	}, nil
}

func (u *update) fetched() int64 { return u.origin.dir.Fetched() - u.fetchedBefore }

// moveTo makes release current, building it if need be. The commit includes also.
func (u *update) moveTo(ctx context.Context, o offer, release format.Release, also func(*cache.State)) error {
	stamp := o.Head().Stamp
	gen, kept, err := u.findKept(o, release)
	if err != nil {
		return err
	}
	key, change := u.keyOf(o, release), u.noting(o, also)
	if stranded := gen.Key; kept && u.isStranded(ctx, gen) {
		// Its readers must not get the new file's bytes, so another generation takes its place.
		key = cache.KeyOf(gen.Format, gen.Version, string(stranded))
		change = u.noting(o, func(state *cache.State) { also(state); state.Drop(stranded) })
	} else if kept {
		// The present signer takes over, unless its index says nothing of the content.
		if stamp.Signer != "" && (gen.IDIsHash() || gen.Key == key) {
			gen.Signer = stamp.Signer
		}
		redate(&gen, u.state(), o.Head(), release)
		if err := u.completeIfEager(ctx, o.format, &gen); err != nil {
			return err
		}
		return u.commit(ctx, gen, nil, change)
	}
	gen = cache.Generation{
		Key: key, Format: string(o.format.name), Name: release.Name, Version: release.Version, ID: release.ID,
		Variant: release.Variant, Description: release.Description, File: o.file, Signer: stamp.Signer,
		Fetched: time.Now(), Epoch: u.state().Epoch,
	}
	redate(&gen, u.state(), o.Head(), release)
	if err := u.failed[gen.Key]; err != nil {
		return err
	}
	lease, err := u.build(ctx, o, release, gen)
	if err == nil {
		have, total := lease.Progress()
		gen.Complete = have == total
		err = u.commit(ctx, gen, o.Releases(), change)
		if err == nil {
			lease.park()
		} else {
			lease.Close()
		}
	}
	if format.IsDiskFull(err) {
		u.tidy, u.unfinished = true, ""
		u.collect()
	}
	u.failed[gen.Key], u.lastFailure = err, err
	return err
}

// noting adds to a change of the state where the offer came from.
func (u *update) noting(o offer, change func(*cache.State)) func(*cache.State) {
	return func(state *cache.State) {
		if u.rewind {
			state.ForgetHistory()
		}
		state.Mirror, state.Keyring = o.client.Supplier(), cmp.Or(u.keys.path, state.Keyring)
		change(state)
	}
}

// findKept returns the usable generation that already holds release.
func (u *update) findKept(o offer, release format.Release) (cache.Generation, bool, error) {
	epoch, key := u.state().Epoch, u.keyOf(o, release)
	for _, gen := range slices.Backward(u.cache.State().Generations) {
		same := gen.Format == string(o.format.name) && gen.Version == release.Version && gen.ID == release.ID
		// Where the ID is only the version, a rebuilt mirror may give it to other content.
		same = same && (gen.IDIsHash() || gen.Epoch == epoch)
		vouched := u.trusts(gen) || gen.Key == key || o.format.IDCoversImage && gen.Complete
		if !same || !vouched {
			continue
		}
		if sound, err := u.isSound(gen); sound || err != nil {
			return gen, sound, err
		}
	}
	return cache.Generation{}, false, nil
}

// isSound reports whether a generation opens. It is an error if fetching it again would not help.
func (u *update) isSound(gen cache.Generation) (bool, error) {
	lease, err := u.lease(gen)
	switch {
	case errors.Is(err, container.ErrChoice) || isShortage(err):
		return false, err
	case err != nil:
		u.opts.Log.Warn(fmt.Sprintf("version %s in the cache is damaged, and is fetched again: %v", gen.Version, err))
		return false, nil
	}
	lease.Close()
	return true, nil
}

// isStranded reports whether the file that a generation reads from has been written again.
func (u *update) isStranded(ctx context.Context, gen cache.Generation) bool {
	lease, err := u.lease(gen)
	if err != nil {
		return false
	}
	defer lease.Close()
	image, ok := lease.gen.image.(format.Strandable)
	return ok && image.Stranded(ctx)
}

// isShortage reports whether the machine lacked descriptors or memory, which says nothing of the cache.
func isShortage(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

// completeIfEager fills a generation that a lazy mount left behind.
func (u *update) completeIfEager(ctx context.Context, known knownFormat, gen *cache.Generation) error {
	if gen.Complete || u.opts.Lazy || known.OnDemand {
		return nil
	}
	lease, err := u.lease(*gen)
	if err != nil {
		return err
	}
	defer lease.Close()
	if err := lease.fetch(ctx, nil); err != nil {
		return err
	}
	have, total := lease.Progress()
	gen.Complete = have == total
	return nil
}
