package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/snapshot"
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
	// Fetched counts the bytes received, the index included. Reused counts those
	// of the image that did not have to be.
	Fetched int64 `json:"fetched"`
	Reused  int64 `json:"reused"`
}

// routeKept is the route of a version that was still in the cache.
const routeKept = "kept"

// Sync makes the mirror's current version the cache's, unless that is pinned. On an
// error other than [ErrTooOld] nothing has changed.
func (s *Syncer) Sync(ctx context.Context) (Report, error) {
	report, err := s.update(ctx, func(u *update) error {
		if state := s.cache.State(); state.Pinned {
			pinned, _ := state.Find(state.Current)
			if err := u.pin(ctx, pinned.Version); err != nil {
				return fmt.Errorf("the cache %s is pinned to a version that it cannot serve: %w", s.cache.Dir(), err)
			}
			return nil
		}
		return s.eachOffer(ctx, func(o offer) error {
			if err := checkNotBehind(s.cache.State(), o.Index); err != nil {
				return fmt.Errorf("%s: %w", o.client, err)
			}
			return u.moveTo(ctx, o, o.Head().Release, func(state *cache.State) { follow(state, o.Head()) })
		})
	})
	if err != nil || report.Pinned {
		return report, err
	}
	return report, s.checkAge(s.Status().Current)
}

// update is one change of the current generation.
type update struct {
	*Syncer
	fetchedBefore int64
	record        cache.Update
	// failed keeps a release that could not be built from being tried for each mirror.
	failed map[cache.Key]error
}

// update runs change with the cache to itself, and reports the difference.
func (s *Syncer) update(ctx context.Context, change func(*update) error) (Report, error) {
	if err := s.lock(ctx); err != nil {
		return Report{}, err
	}
	defer s.unlock()
	u := &update{Syncer: s, fetchedBefore: s.origin.dir.Fetched(), failed: map[cache.Key]error{}}
	before := s.cache.State()
	if err := change(u); err != nil {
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
		Changed: u.record.Route != "", Route: u.record.Route, Fetched: u.fetched(), Reused: u.record.Reused,
	}, nil
}

func (u *update) fetched() int64 { return u.origin.dir.Fetched() - u.fetchedBefore }

// moveTo makes release current, building it if need be. The commit includes also.
func (u *update) moveTo(ctx context.Context, o offer, release format.Release, also func(*cache.State)) error {
	stamp := o.Head().Stamp
	gen, kept := u.findKept(o, release)
	if kept {
		gen.Signer = cmp.Or(gen.Signer, stamp.Signer)
		if gen.Published.IsZero() {
			gen.Published = release.Published
		}
		if err := u.completeIfEager(ctx, o.format, &gen); err != nil {
			return err
		}
		return u.commit(gen, nil, also)
	}
	gen = cache.Generation{
		// What was built without a signature is never taken for what was built with one.
		Key:    cache.KeyOf(string(o.format.name), release.Version, release.ID+"\x00"+stamp.Signer),
		Format: string(o.format.name), Name: release.Name, Version: release.Version, ID: release.ID,
		Variant: release.Variant, Description: release.Description, File: o.file, Signer: stamp.Signer,
		Published: release.Published, Fetched: time.Now(),
	}
	if gen.Published.IsZero() && release.ID == o.Head().ID {
		gen.Published = stamp.Time
	}
	if err := u.failed[gen.Key]; err != nil {
		return err
	}
	lease, err := u.build(ctx, o, release, gen)
	if err == nil {
		have, total := lease.Progress()
		gen.Complete = have == total
		err = u.commit(gen, o.Releases(), also)
		lease.keepOpen(err == nil)
	}
	if format.IsDiskFull(err) {
		u.tidy, u.unfinished = true, ""
		u.collect()
	}
	u.failed[gen.Key] = err
	return err
}

// findKept returns the usable generation that already holds release.
func (u *update) findKept(o offer, release format.Release) (cache.Generation, bool) {
	for _, gen := range slices.Backward(u.cache.State().Generations) {
		same := gen.Format == string(o.format.name) && gen.Version == release.Version && gen.ID == release.ID
		if same && (u.trusts(gen) || o.format.IDCoversImage && gen.Complete) && u.opens(gen) {
			return gen, true
		}
	}
	return cache.Generation{}, false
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
	if err := lease.Prefetch(ctx); err != nil {
		return err
	}
	have, total := lease.Progress()
	gen.Complete = have == total
	return nil
}

// build tries the routes to a release, cheapest first, and returns the result open.
func (u *update) build(ctx context.Context, o offer, release format.Release, gen cache.Generation) (*Lease, error) {
	if err := u.makeRoomFor(gen.Key); err != nil {
		return nil, err
	}
	job := &format.Job{
		Env: u.env(gen.Key, o.client), Release: release, Dir: u.cache.GenerationDir(gen.Key),
		Lazy: u.opts.Lazy, Rebuild: format.RebuildPolicy(u.opts.Rebuild),
	}
	for _, base := range u.leaseAll() {
		defer base.Close()
		job.Bases = append(job.Bases, format.Base{Generation: base.gen.Generation, Image: base.gen.image})
	}
	routes, err := o.Routes(ctx, job)
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(routes, func(a, b format.Route) int { return cmp.Compare(a.Cost, b.Cost) })
	failure := fmt.Errorf("%s offers no way to version %s", o.client, release.Version)
	for i, route := range routes {
		lease, err := u.take(ctx, route, job, gen)
		switch {
		case err == nil || isFinal(ctx, err):
			return lease, err
		case errors.Is(err, format.ErrDeclined):
			u.opts.Log.Debug(fmt.Sprintf("route %s: %v", route.Name, err))
			continue
		case i < len(routes)-1:
			u.opts.Log.Warn(fmt.Sprintf("route %s failed, so the next is tried: %v", route.Name, err))
		}
		failure = err
	}
	return nil, failure
}

func (u *update) take(ctx context.Context, route format.Route, job *format.Job, gen cache.Generation) (*Lease, error) {
	reused, err := route.Build(ctx)
	if err == nil {
		err = job.RemoveScratch()
	}
	if err != nil {
		return nil, err
	}
	lease, err := u.lease(gen)
	if err == nil {
		if err = checkTree(ctx, lease, job.Dir); err == nil {
			u.record = cache.Update{Route: route.Name, Reused: reused}
			return lease, nil
		}
		lease.keepOpen(false)
	}
	return nil, fmt.Errorf("%s-%s from %s: %w", gen.Name, gen.Version, job.Client.URL(gen.File), err)
}

// checkTree keeps an image that has the right hash but is broken from replacing a
// good one. Tree images were checked as they were built; lazy ones can only show
// their root.
func checkTree(ctx context.Context, lease *Lease, dir string) error {
	snap := lease.Snapshot()
	_, err := os.Stat(filepath.Join(dir, cache.ImageFile))
	if have, total := lease.Progress(); err != nil || have < total {
		_, err := snap.ReadDir(snap.Root())
		return err
	}
	return snapshot.Walk(snap, snap.Root(), func(string, snapshot.Node, snapshot.Attr) error { return ctx.Err() })
}

// commit makes gen current in one write, and drops the generations beyond Keep.
// Releases, oldest first, place a new generation among the others.
func (u *update) commit(gen cache.Generation, releases []format.Release, also func(*cache.State)) error {
	replaced := u.replacedInPlace(gen)
	return u.cache.Update(func(state *cache.State) {
		for _, key := range replaced {
			state.Drop(key)
		}
		if known, ok := state.Find(gen.Key); ok {
			gen.Complete = gen.Complete || known.Complete && releases == nil
			state.Put(gen)
		} else {
			state.Generations = slices.Insert(state.Generations, placeAmong(state.Generations, gen, releases), gen)
		}
		if state.Current != gen.Key {
			u.record.Route, u.record.Fetched = cmp.Or(u.record.Route, routeKept), u.fetched()
			state.Current, state.LastUpdate = gen.Key, u.record
		}
		state.Source = u.origin.label
		also(state)
		for i := 0; len(state.Generations) > u.opts.Keep; {
			if key := state.Generations[i].Key; key == gen.Key {
				i++
			} else {
				state.Drop(key)
			}
		}
	})
}

// replacedInPlace returns the generations that only refer to a local image, which is
// now the current one.
func (u *update) replacedInPlace(current cache.Generation) (keys []cache.Key) {
	if !u.origin.isFile || !u.origin.dir.IsLocal() {
		return nil
	}
	for _, gen := range u.cache.State().Generations {
		if gen.Key != current.Key && gen.File == current.File && !holdsImage(u.cache.GenerationDir(gen.Key)) {
			keys = append(keys, gen.Key)
		}
	}
	return keys
}

func holdsImage(generationDir string) bool {
	info, err := os.Lstat(filepath.Join(generationDir, cache.ImageFile))
	return err == nil && info.Mode().IsRegular()
}

// placeAmong returns the index of the first generation that is of a later release than gen.
func placeAmong(generations []cache.Generation, gen cache.Generation, releases []format.Release) int {
	rank := func(g cache.Generation) int {
		return slices.IndexFunc(releases, func(r format.Release) bool { return r.Version == g.Version })
	}
	if i := slices.IndexFunc(generations, func(g cache.Generation) bool { return rank(g) > rank(gen) }); i >= 0 {
		return i
	}
	return len(generations)
}

// isFinal reports whether no other route or mirror can help.
func isFinal(ctx context.Context, err error) bool {
	return ctx.Err() != nil || format.IsDiskFull(err) || errors.Is(err, syscall.EROFS)
}
