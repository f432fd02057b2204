package deltarepo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/patchdir"
	"github.com/deltafs/deltafs/delta/internal/format/deltarepo/repodata"
	"github.com/deltafs/deltafs/fetch"
)

const (
	// deltaSlack is how much dearer than the changed files a chain of deltas may be.
	// Each delta has a few kilobytes of its own description, which outweigh the
	// metadata of a tiny repository.
	deltaSlack = 16 << 10
	// maxChainLength bounds the time of a chain, as each delta costs a sort of all packages.
	maxChainLength = 1000
)

// byDeltas rebuilds what it can from old and the cheapest chain of deltas, and
// downloads the rest.
func (u *update) byDeltas(ctx context.Context, old base) (reused int64, err error) {
	wanted := func(t repodata.Type) bool {
		return !t.IsCopy() && !u.files.has(t) && (u.needed(t) || old.files.has(t)) && u.canRecompress(old, t)
	}
	records := u.missing(wanted)
	worth := map[repodata.Type]bool{}
	for _, record := range records {
		worth[record.Type] = true
	}
	if !worth[repodata.Primary] && !worth[repodata.Filelists] && !worth[repodata.Other] {
		return 0, fmt.Errorf("%w: no changed file can be rebuilt", format.ErrDeclined)
	}
	scratch, err := u.job.ScratchDir()
	if err != nil {
		return 0, err
	}
	follower := &follower{update: u, scratch: scratch, budget: deltaSlack + u.missingBytes(func(t repodata.Type) bool { return worth[t] })}
	plan, err := follower.plan(ctx, old, worth)
	if err != nil {
		return 0, err
	}
	var failure error
	for _, record := range records {
		if part, ok := plan.Part(record.Type); ok {
			failure = cmp.Or(failure, u.recompress(ctx, old, record, part, scratch))
		}
	}
	if failure != nil {
		return 0, failure
	}
	return u.finish(ctx)
}

var errOverBudget = errors.New("the delta is larger than its index says")

// follower fetches a chain of deltas.
type follower struct {
	*update
	scratch string
	// budget bounds the bytes of the chain, whatever its index says.
	budget int64
}

// plan applies the cheapest chain to old. Only the wanted types count as its cost.
func (f *follower) plan(ctx context.Context, old base, wanted map[repodata.Type]bool) (*patchdir.Plan, error) {
	start := sync.OnceValues(func() (*patchdir.Plan, error) { return patchdir.NewPlan(old.Repo) })
	unwanted := func(t repodata.Type) bool {
		return !wanted[t] && t != repodata.Primary && t != repodata.Type(patchdir.Deltametadata)
	}
	for _, dialect := range []patchdir.Dialect{patchdir.Deltametadata, patchdir.Removed} {
		index, err := f.readIndex(ctx, dialect.IndexPath())
		if err != nil {
			return nil, err
		}
		if len(index) == 0 {
			continue
		}
		plan, err := start()
		if err != nil {
			return nil, err
		}
		chain, ok := index.Cheapest(patchdir.Ends{From: old.Repomd, FromHash: plan.ContentHash, To: f.origin.repomd}, unwanted)
		if ok && chain.Cost <= f.budget && len(chain.Links) <= maxChainLength {
			return f.follow(ctx, plan, chain)
		}
	}
	return nil, fmt.Errorf("%w: no chain of deltas is cheaper than the files that changed", format.ErrDeclined)
}

// readIndex returns an empty index for one that the mirrors lack.
func (f *follower) readIndex(ctx context.Context, path string) (index patchdir.Index, err error) {
	_, err = f.job.Client.Get(ctx, path, patchdir.MaxIndexSize, func(data []byte) (err error) {
		index, err = patchdir.ParseIndex(data)
		return err
	})
	if errors.Is(err, fetch.ErrNotFound) {
		return nil, nil
	}
	return index, err
}

func (f *follower) follow(ctx context.Context, plan *patchdir.Plan, chain patchdir.Chain) (*patchdir.Plan, error) {
	for _, link := range chain.Links {
		delta, err := f.open(ctx, link)
		if err != nil {
			return nil, err
		}
		if plan, err = plan.Apply(delta); err != nil {
			return nil, err
		}
	}
	return plan, nil
}

func (f *follower) open(ctx context.Context, link patchdir.Link) (delta *patchdir.Delta, err error) {
	client := f.job.Client
	if link.Location.Base != "" {
		if client, err = client.At(link.Location.Base); err != nil {
			return nil, err
		}
	}
	source := &remoteDelta{ctx: ctx, follower: f, client: client.Sub(link.Location.Href), here: map[repodata.Checksum]bool{}}
	check := func([]byte) error { return nil }
	if link.Repomd != nil {
		check = link.Repomd.Check
	}
	for _, path := range patchdir.RepomdPaths() {
		text, getErr := source.client.Get(ctx, path, repodata.MaxRepomdSize, check)
		if err = cmp.Or(err, getErr); errors.Is(getErr, fetch.ErrNotFound) {
			continue
		}
		if getErr != nil {
			return nil, getErr
		}
		if f.budget -= int64(len(text)); f.budget < 0 {
			return nil, fmt.Errorf("%s: %w", source.Name(path), errOverBudget)
		}
		repo, err := repodata.NewRepo(source, path, text)
		if err != nil {
			return nil, err
		}
		return patchdir.Open(repo)
	}
	return nil, err
}
