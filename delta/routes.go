package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/iso9660"
)

// build returns gen open, once it or another update has built it.
func (u *update) build(ctx context.Context, o index.Offer, release format.Release, gen cache.Generation) (lease *Lease, err error) {
	built, err := u.generations.reserve(ctx, gen)
	if err != nil {
		return nil, err
	} else if built != nil {
		return &Lease{syncer: u.Syncer, gen: built, record: gen}, nil
	}
	defer func() { u.generations.finish(gen.Key, err != nil && !u.disposable && !format.IsDiskFull(err)) }()
	if !u.aside { // What earlier attempts at other releases left makes room.
		u.generations.dropLeftovers(gen.Key)
		u.generations.collect()
	}
	if err := u.generations.prepare(gen.Key); err != nil {
		return nil, err
	}
	return u.tryRoutes(ctx, o, release, gen)
}

// tryRoutes tries the routes to a release, cheapest first.
func (u *update) tryRoutes(ctx context.Context, o index.Offer, release format.Release, gen cache.Generation) (*Lease, error) {
	job, closeBases := u.newJob(o, release, gen.Key, u.cache.GenerationDir(gen.Key))
	defer closeBases()
	routes, err := sortedRoutes(ctx, o, job)
	if err != nil {
		return nil, err
	}
	failure := fmt.Errorf("%s offers no way to version %s", o.Client, release.Version)
	for i, route := range routes {
		lease, err := u.take(ctx, route, job, gen)
		switch {
		case err == nil || format.IsFinal(ctx, err):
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

// newJob returns a job with every generation here as a base, and what closes those.
func (u *update) newJob(o index.Offer, release format.Release, key cache.Key, dir string) (*format.Job, func()) {
	job := &format.Job{
		Env: u.env(key, o.Client), Release: release, Dir: dir,
		Lazy: u.lazy, Temporary: u.temporary, AcceptUnchecked: u.opts.AcceptUnchecked, Rebuild: u.opts.Rebuild,
	}
	bases := u.generations.acquireAll()
	for _, base := range bases {
		job.Bases = append(job.Bases, format.Base{Generation: base.Generation, Image: base.image})
	}
	return job, func() {
		for _, base := range bases {
			u.generations.release(base)
		}
	}
}

// sortedRoutes returns at least one route, the cheapest first.
func sortedRoutes(ctx context.Context, o index.Offer, job *format.Job) ([]format.Route, error) {
	routes, err := o.Routes(ctx, job)
	if err == nil && len(routes) == 0 {
		err = fmt.Errorf("%s offers no way to version %s", o.Client, job.Release.Version)
	}
	slices.SortStableFunc(routes, func(a, b format.Route) int { return cmp.Compare(a.Cost, b.Cost) })
	return routes, err
}

func (u *update) take(ctx context.Context, route format.Route, job *format.Job, gen cache.Generation) (*Lease, error) {
	reused, err := route.Build(ctx)
	if err == nil {
		err = job.RemoveScratch()
	}
	if err != nil {
		return nil, err
	}
	lease, err := u.leaseAs(asOwner, gen, "")
	if err == nil {
		err = u.checkTree(ctx, lease, job.Dir)
		u.byImages += lease.gen.client.Fetched()
		// With no good version to protect, most of a tree is better than none.
		if errors.Is(err, iso9660.ErrDamaged) && len(job.Bases) == 0 {
			u.opts.Log.Warn(fmt.Sprintf("%s: %v; the rest of the image is served", job.Client.URL(gen.File), err))
			err = nil
		}
		if err == nil {
			u.record = cache.Update{Route: route.Name, Reused: reused}
			return lease, nil
		}
		lease.Close()
	}
	return nil, fmt.Errorf("%s-%s from %s: %w", gen.Name, gen.Version, job.Client.URL(gen.File), err)
}

// checkTree keeps an image that has the right hash but is broken from replacing a
// good one. Tree images were checked as they were built; lazy ones can only show
// their root.
func (u *update) checkTree(ctx context.Context, lease *Lease, dir string) error {
	if u.readsOnce {
		return nil
	}
	snap := lease.Snapshot()
	_, err := os.Stat(filepath.Join(dir, cache.ImageFile))
	if err != nil || !lease.complete() {
		_, err := snap.ReadDir(snap.Root())
		return err
	}
	return snapshot.Walk(snap, snap.Root(), func(string, snapshot.Node, snapshot.Attr) error { return ctx.Err() })
}
