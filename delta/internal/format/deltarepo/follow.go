package deltarepo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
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

// byDeltas rebuilds what it can from the old metadata and the cheapest chain of deltas, and
// downloads the rest.
func (u *update) byDeltas(ctx context.Context) (reused int64, err error) {
	records := u.missing(func(t repodata.Type) bool {
		return !t.IsCopy() && !u.files.has(t) && (u.needed(t) || u.old.has(t)) && u.canRecompress(t)
	})
	if !slices.ContainsFunc(records, func(r repodata.Record) bool { return r.Type.HoldsPackages() }) {
		return 0, fmt.Errorf("%w: no changed file can be rebuilt", format.ErrDeclined)
	}
	f := &follower{update: u, ctx: ctx, budget: deltaSlack + u.sizeOf(records)}
	if f.scratch, err = u.job.ScratchDir(); err != nil {
		return 0, err
	}
	plan, err := f.plan(records)
	if err != nil {
		return 0, err
	}
	for _, record := range records {
		if part, ok := plan.Part(record.Type); ok {
			err = cmp.Or(err, u.recompress(ctx, record, part, f.scratch))
		}
	}
	if err != nil {
		return 0, err
	}
	return u.finish(ctx)
}

var errOverBudget = errors.New("the delta is larger than its index says")

// follower fetches a chain of deltas.
type follower struct {
	*update
	ctx context.Context
	// budget bounds the bytes of the chain, whatever its index says.
	budget int64
	// scratch keeps the deltas' files across an interruption.
	scratch string
}

// plan applies the cheapest chain to the old metadata. Only the wanted types count as its cost.
func (f *follower) plan(wanted []repodata.Record) (*patchdir.Plan, error) {
	start := sync.OnceValues(func() (*patchdir.Plan, error) { return patchdir.NewPlan(f.old.repo()) })
	unwanted := func(t repodata.Type) bool {
		return t != repodata.Primary && t != repodata.Type(patchdir.Deltametadata) && !slices.ContainsFunc(wanted, func(r repodata.Record) bool { return r.Type == t })
	}
	for _, dialect := range []patchdir.Dialect{patchdir.Deltametadata, patchdir.Removed} {
		var index patchdir.Index
		_, err := f.job.Client.Get(f.ctx, dialect.IndexPath(), patchdir.MaxIndexSize, func(data []byte) (err error) {
			index, err = patchdir.ParseIndex(data)
			return err
		})
		if errors.Is(err, fetch.ErrNotFound) || err == nil && len(index) == 0 {
			continue
		} else if err != nil {
			return nil, err
		}
		plan, err := start()
		if err != nil {
			return nil, err
		}
		chain, ok := index.Cheapest(patchdir.Ends{From: f.old.Repomd, FromHash: plan.ContentHash, To: f.files.Repomd}, unwanted)
		if ok && chain.Cost(unwanted) <= f.budget && len(chain) <= maxChainLength {
			return f.follow(plan, chain)
		}
	}
	return nil, fmt.Errorf("%w: no chain of deltas is cheaper than the files that changed", format.ErrDeclined)
}

func (f *follower) follow(plan *patchdir.Plan, chain patchdir.Chain) (*patchdir.Plan, error) {
	for _, link := range chain {
		delta, err := f.open(link)
		if err != nil {
			return nil, err
		}
		if plan, err = plan.Apply(delta); err != nil {
			return nil, err
		}
	}
	return plan, nil
}

func (f *follower) open(link patchdir.Link) (delta *patchdir.Delta, err error) {
	client := f.job.Client
	if link.Location.Base != "" {
		if client, err = client.At(link.Location.Base); err != nil {
			return nil, err
		}
	}
	source := remoteDelta{f, client.Sub(link.Location.Href), map[repodata.Checksum]bool{}}
	var check func([]byte) error
	if link.Repomd != nil {
		check = link.Repomd.Check
	}
	for _, path := range patchdir.RepomdPaths() {
		text, getErr := source.client.Get(f.ctx, path, repodata.MaxRepomdSize, check)
		if err = cmp.Or(err, getErr); errors.Is(getErr, fetch.ErrNotFound) {
			continue
		} else if getErr != nil {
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

// remoteDelta is a [repodata.Source] that downloads each file when it is first opened.
type remoteDelta struct {
	*follower
	client *fetch.Client
	here   map[repodata.Checksum]bool
}

// Name implements [repodata.Source].
func (d remoteDelta) Name(path string) string {
	if path == "" {
		return d.client.String()
	}
	return d.client.URL(path)
}

// Open implements [repodata.Source].
func (d remoteDelta) Open(record repodata.Record) (io.ReadSeekCloser, error) {
	file, err := os.OpenFile(filepath.Join(d.scratch, record.Checksum.Hex), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil || d.here[record.Checksum] {
		return file, err
	}
	if err := d.download(record, file); err != nil {
		_ = file.Close()
		return nil, err
	}
	d.here[record.Checksum] = true
	_, err = file.Seek(0, io.SeekStart)
	return file, err
}

func (d remoteDelta) download(record repodata.Record, file *os.File) error {
	if d.budget <= 0 || int64(record.Size) > d.budget {
		return fmt.Errorf("%s: %w", d.Name(record.Location.Href), errOverBudget)
	}
	hash := record.Checksum.Hash()
	expect := fetch.Expect{Size: int64(record.Size), MaxSize: d.budget, Hash: hash.Algorithm().New, Sum: hash.Sum()}
	if err := d.client.Download(d.ctx, record.Location.Href, file, expect); err != nil {
		return err
	}
	size, err := file.Seek(0, io.SeekEnd)
	d.budget -= size
	d.fetched += size
	return err
}
