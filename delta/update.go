package delta

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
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
	// DryRun marks what would happen. ToFetch is then about how many bytes that takes, or
	// nil if nothing tells, and AtMost says that it may be far fewer.
	DryRun  bool   `json:"dry_run,omitempty"`
	ToFetch *int64 `json:"to_fetch,omitempty"`
	AtMost  bool   `json:"at_most,omitempty"`

	// undo is set for the updates that [Syncer.Undo] takes back.
	undo *undo
}

// ErrBehind matches the error of a sync that met only indexes older than one followed
// before. [Syncer.Rewind] follows them.
var ErrBehind = format.ErrBehind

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
		if s.cache.State().Pinned {
			return u.keepPin(ctx)
		}
		u.rewind, u.undoable = rewind, rewind
		return u.followHead(ctx)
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
			current.Version, s.origin.Label, humanize.Time(current.Date()), ErrTooOld))
	}
	return report, nil
}

// update runs change while no other update runs, and reports the difference.
func (s *Syncer) update(ctx context.Context, change func(*update) error) (report Report, err error) {
	err = s.exclusively(ctx, func() error {
		defer s.generations.collect()
		var u *update
		before, mirrors := s.cache.State(), s.origin.Client.Metered(nil)
		err := s.bound.quota.RetryAfterEvicting(ctx, func() error {
			u = s.newUpdate(mirrors)
			return change(u)
		})
		if s.settleBound(ctx); err != nil {
			return err
		}
		s.generations.dropLeftovers("")
		report = u.report(before, s.cache.State())
		return nil
	})
	return report, err
}

// followHead makes the newest index's current version the cache's.
func (u *update) followHead(ctx context.Context) error {
	u.foreign = u.identity.provenance(u.cache.State()) != OwnSource
	return u.eachOffer(ctx, u.mirrors, u.state(), u.admit, func(o index.Offer) error {
		return u.moveTo(ctx, o, o.Head().Release, func(state *cache.State) {
			// Versions without names have only the order in which the mirror served them.
			if index.Follow(state, o.Head()); o.Head().Unversioned {
				state.MakeCurrentNewest()
			}
		})
	})
}

// moveTo makes release current, building it if need be. The commit includes also.
func (u *update) moveTo(ctx context.Context, o index.Offer, release format.Release, also func(*cache.State)) error {
	got, err := u.obtain(ctx, o, release)
	if err != nil {
		return err
	}
	defer got.Close()
	if err = u.complete(ctx, got.Lease, !u.lazy && !o.Format.OnDemand); err == nil {
		err = u.commit(ctx, got.Lease, o.Releases(), u.noting(o, func(state *cache.State) {
			also(state)
			state.Replace(got.replaces, got.record.Key)
		}))
	}
	if err != nil && u.record.Route != "" {
		u.failed[got.record.Key], u.lastFailure = err, err
		u.generations.setLeftover(got.record.Key, !format.IsDiskFull(err))
	}
	return err
}

// update is one attempt to get a version: to make it current, or only to lease it.
type update struct {
	*Syncer
	// mirrors counts the bytes of this update alone, but for those that images fetch
	// by themselves, which byImages counts.
	mirrors  *fetch.Client
	byImages int64
	record   cache.Update
	// failed keeps a release that could not be built from being tried for each mirror.
	failed      map[cache.Key]error
	lastFailure error
	lazy        bool
	// aside is set when the current version stays, and an update of that may be under way.
	aside bool
	// disposable removes what a failure leaves, where it would stay to be resumed.
	disposable bool
	// rewind gives up the history of the indexes followed so far.
	rewind   bool
	undoable bool
	// foreign is set when another source has filled the cache, or may have.
	foreign bool
}

func (s *Syncer) newUpdate(mirrors *fetch.Client) *update {
	foreign := s.checkSource(s.cache.State()) != nil
	return &update{Syncer: s, mirrors: mirrors, failed: map[cache.Key]error{}, lazy: s.opts.Lazy, foreign: foreign}
}

func (u *update) report(before, after cache.State) Report {
	previous, _ := before.Find(before.Current)
	current, _ := after.Find(after.Current)
	report := Report{
		Name: current.Name, Version: current.Version, Previous: previous.Version, Pinned: after.Pinned,
		Changed: u.record.Route != "", Route: u.record.Route, Mirror: after.Mirror, Fetched: u.fetched(), Reused: u.record.Reused,
	}
	if u.undoable {
		report.undo = &undo{before: before, current: after.Current}
	}
	return report
}

func (u *update) fetched() int64 { return u.mirrors.Fetched() + u.byImages }

// counting adds to the update's bytes what an image fetches during work.
func (u *update) counting(lease *Lease, work func() error) error {
	before := lease.gen.client.Fetched()
	defer func() { u.byImages += lease.gen.client.Fetched() - before }()
	return work()
}
