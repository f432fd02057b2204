package delta

import (
	"context"
	"os"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
)

// DryRun reports what Sync would do, or with rewind what Rewind would. It reads the index and
// what tells the routes' sizes, and changes nothing.
func (s *Syncer) DryRun(ctx context.Context, rewind bool) (report Report, err error) {
	err = s.exclusively(ctx, func() error {
		state, u := s.cache.State(), s.newUpdate(s.origin.Client.Metered(nil))
		if report = u.report(state, state); state.Pinned {
			return nil
		}
		u.rewind, u.foreign = rewind, s.identity.provenance(state) != OwnSource
		defer func() { report.Fetched = u.fetched() }()
		return s.eachOffer(ctx, u.mirrors, u.state(), u.admit, func(o index.Offer) error {
			head := o.Head()
			report.Name, report.Version, report.Mirror = head.Name, head.Version, o.Client.String()
			kept, err := u.findKept(o, head.Release)
			if err != nil {
				return err
			} else if kept == nil {
				report.Changed = true
				return u.estimate(ctx, o, &report)
			}
			defer kept.Close()
			if report.Changed = kept.record.Key != state.Current; report.Changed {
				report.Route = routeKept
			}
			have, total := kept.Progress()
			if u.lazy || o.Format.OnDemand {
				total = have
			}
			report.ToFetch, report.AtMost = new(total-have), total > have
			return nil
		})
	})
	if err != nil {
		return Report{DryRun: true}, err
	}
	report.DryRun = true
	return report, nil
}

// estimate names the first route to the head. If that cannot tell its size, the one that it
// falls back on gives a bound.
func (u *update) estimate(ctx context.Context, o index.Offer, report *Report) error {
	dir, err := os.MkdirTemp("", "deltafs-dry-run-*")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	release := o.Head().Release
	job, closeBases := u.newJob(o, release, u.keyOf(o, release), dir)
	defer closeBases()
	routes, err := sortedRoutes(ctx, o, job)
	if err != nil {
		return err
	}
	report.Route = routes[0].Name
	if i := slices.IndexFunc(routes, func(r format.Route) bool { return r.Estimate != nil }); i >= 0 {
		if size, err := routes[i].Estimate(ctx); err == nil {
			report.ToFetch, report.AtMost = &size, i > 0 || job.Lazy
		}
	}
	return ctx.Err()
}
