package delta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/publish/replica"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/pgp"
)

// ReplicateOptions describes the copy that [Syncer.Replicate] keeps.
type ReplicateOptions struct {
	// Mirror is a directory, or s3://BUCKET/PREFIX.
	Mirror string
	// All also copies the older images of a mirror that deltafs did not publish.
	All bool
	// AllowOlder takes an index that is older than the copy's, as [Syncer.Rewind] does.
	AllowOlder bool
}

// ReplicateReport is the outcome of [Syncer.Replicate].
type ReplicateReport struct {
	Name    string `json:"name"`
	Version string `json:"version"`
	// Previous is the version that the copy had, if any.
	Previous string `json:"previous,omitempty"`
	// Fetched counts the bytes received from the source.
	Fetched int64 `json:"fetched"`
	replica.Report
}

// Replicate brings a copy of the source's mirror up to date, under the publisher's own
// index and signature. It checks every file, and never takes the copy back to an older
// index. The syncer's cache only keeps the current image, from which the next is built, so
// it should serve nothing else.
func (s *Syncer) Replicate(ctx context.Context, opts ReplicateOptions) (report ReplicateReport, err error) {
	mirror, err := openMirror(opts.Mirror, s.opts.Log, s.origin.Client.ReportProgress)
	if err != nil {
		return report, err
	}
	target, err := replica.Open(ctx, mirror, s.opts.Log)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, target.Close()) }()
	report.Previous = target.Version
	_, err = s.update(ctx, func(u *update) error {
		state := u.state()
		if state.History = target.History; opts.AllowOlder {
			state.ForgetHistory()
		}
		admit := func(o index.Offer) error {
			return cmp.Or(blame(o, index.CheckNotBehind(cache.State{History: state.History}, o.Index)), checkUnexpired(o))
		}
		return s.eachOffer(ctx, u.mirrors, state, admit, func(o index.Offer) error {
			copier := &copier{update: u, offer: o}
			defer copier.close()
			edition, err := copier.edition(ctx, state, opts.All)
			if err == nil {
				report.Report, err = target.Update(ctx, edition)
			}
			if err != nil {
				return err
			}
			report.Name, report.Version, report.Fetched = edition.Name, edition.Version, u.fetched()
			return u.generations.change(u.noting(o, func(*cache.State) {})) // The list of caches shows the source.
		})
	})
	return report, err
}

// filesOf names the files of an offer's mirror.
func filesOf(ctx context.Context, o index.Offer, job *format.CopyJob) ([]format.File, error) {
	if replicable, ok := o.Index.(format.Replicable); ok {
		return replicable.Files(ctx, job)
	}
	return nil, fmt.Errorf("%s is a %s source, whose files no index lists: use its own tools, or publish it", o.Client, o.Format.Name)
}

// copier lets a format use the cache while one offer is copied.
type copier struct {
	*update
	offer index.Offer

	mu sync.Mutex
	// head stays leased once it has been needed.
	head *Lease
}

func (c *copier) edition(ctx context.Context, state cache.State, all bool) (replica.Edition, error) {
	head, job := c.offer.Head(), &format.CopyJob{Client: c.offer.Client, All: all, Obtain: c.obtainFor}
	files, err := filesOf(ctx, c.offer, job)
	if err == nil && head.Stamp.Serial != 0 { // Only then do clients look for news of the keys, which they check.
		var keys []byte
		if keys, err = job.Client.Get(ctx, pgp.KeyFileName, pgp.MaxUpdateSize, nil); err == nil {
			files = append(files, format.FileOf(pgp.KeyFileName, format.Needed, keys))
		} else if errors.Is(err, fetch.ErrNotFound) {
			err = nil
		}
	}
	state.Followed = slices.Clone(state.Followed)
	index.Follow(&state, head)
	return replica.Edition{Release: head.Release, History: state.History, Client: job.Client, Files: files}, err
}

// obtainFor is [format.CopyJob.Obtain].
func (c *copier) obtainFor(ctx context.Context, release format.Release, lazy bool, use func(format.Image, string) error) error {
	lease, err := c.leaseOf(ctx, release, lazy)
	if err != nil {
		return err
	}
	if release != c.offer.Head().Release {
		defer c.generations.collect()
	}
	defer lease.Close()
	return use(lease.gen.image, c.cache.GenerationDir(lease.record.Key))
}

// leaseOf first makes the head the cache's current version, from which the others are built.
func (c *copier) leaseOf(ctx context.Context, release format.Release, lazy bool) (_ *Lease, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	head := c.offer.Head().Release
	if c.lazy = lazy; c.head == nil {
		if err := c.moveTo(ctx, c.offer, head, func(*cache.State) {}); err != nil {
			return nil, err
		}
		if c.head, err = c.Lease(""); err != nil {
			return nil, err
		}
	}
	if release == head {
		return c.head.Clone(), nil
	}
	got, err := c.obtain(ctx, c.offer, release)
	return got.Lease, err
}

func (c *copier) close() {
	if c.head != nil {
		c.head.Close()
	}
}
