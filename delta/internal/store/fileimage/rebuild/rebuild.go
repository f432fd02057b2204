// Package rebuild updates a SquashFS image from a mirror that offers only whole images.
//
// The new image's tables are fetched by range, and say which files lie in which block.
// Blocks that hold only files we already have are copied or compressed here, and the
// rest are fetched. All of that is guesswork from untrusted tables until the whole
// image matches its published hash. docs/formats/rebuild.md describes the method.
package rebuild

import (
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/draft"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/internal/base/byterange"
	"github.com/deltafs/deltafs/snapshot/container"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// Routes returns the last resorts for an image: rebuilding it, where that may help, and
// downloading it. Other methods may have begun the update.
func Routes(job *format.Job, update *draft.Update, downloadCost int64) []format.Route {
	download := format.Route{Name: "download", Cost: downloadCost, Estimate: update.Builder.DownloadSize, Build: update.Download}
	u := newUpdate(job)
	if u == nil {
		return []format.Route{download}
	}
	build := func(ctx context.Context) (int64, error) {
		reused, err := update.Try(ctx, u.method())
		if err == nil {
			if err := u.saveRuns(ctx, update.Builder); err != nil {
				job.Log.Debug(fmt.Sprintf("the switch is not told which content stayed: %v", err))
			}
		}
		return reused, err
	}
	return []format.Route{{Name: "rebuild", Cost: downloadCost, Build: build}, download}
}

// Method returns the guesses that a job's old SquashFS allows, if it has a complete
// one and its policy agrees. Otherwise the method has no Guess.
func Method(job *format.Job) draft.Method {
	if u := newUpdate(job); u != nil {
		return u.method()
	}
	return draft.Method{}
}

// update is one rebuild.
type update struct {
	job *format.Job
	// base is the old file, and basePlace where its SquashFS lies.
	base      *fileimage.Image
	basePlace container.Location

	draft *draft.Draft
	place container.Location
	maker *maker
	// planned has every block that may hold something of the old image.
	planned []*recipe
}

// newUpdate returns nil if the job has no base, or its policy disagrees.
func newUpdate(job *format.Job) *update {
	u := &update{job: job}
	if job.Rebuild == format.RebuildNever || job.Client.IsLocal() && !u.forced() {
		return nil
	}
	for _, base := range job.Bases {
		if image, ok := base.Image.(*fileimage.Image); ok && u.takeBase(image) {
			return u
		}
	}
	return nil
}

func (u *update) method() draft.Method {
	return draft.Method{
		OldSize: u.base.Size(), Force: u.forced(), Guess: u.guess,
		Mistake: "the rebuilt image has the wrong hash, so the blocks that were guessed are checked against the mirror",
	}
}

func (u *update) forced() bool { return u.job.Rebuild == format.RebuildAlways }

func (u *update) takeBase(image *fileimage.Image) bool {
	if have, total := image.Progress(); have != total {
		return false
	}
	place, err := container.Find(image, image.Size(), u.job.Choice)
	u.base, u.basePlace = image, place
	return err == nil && place.Kind == container.SquashFS
}

// guess fetches the tables, plans, and makes blocks while others are fetched.
func (u *update) guess(ctx context.Context, d *draft.Draft) error {
	m := &maker{oldBytes: u.basePlace.Section(u.base)}
	u.draft, u.maker = d, m
	var err error
	if m.old, err = squashfs.Open(m.oldBytes, u.basePlace.Length); err != nil {
		return draft.Declined("the old image: %w", err)
	}
	header, err := u.fetchHeader(ctx)
	if err != nil {
		return err
	}
	link, err := u.fetchTables(ctx, header)
	if err != nil {
		return err
	}
	if err := u.guessPadding(m.old.Header(), header); err != nil {
		return err
	}
	m.settings, m.guesser, m.offset = header.Compression, d.Guesser(), u.place.Offset
	recipes, err := u.plan(ctx, m, link)
	if err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.FetchExcept(ctx, m.extentsOf(recipes)) })
	group.Go(func() error { return m.makeAll(ctx, recipes, u.planned) })
	err = group.Wait()
	d.Doubt(m.doubts(recipes)...)
	return err
}

func (u *update) plan(ctx context.Context, m *maker, link speed) ([]*recipe, error) {
	image, err := squashfs.Open(u.place.Section(u.draft), u.place.Length)
	if err != nil {
		return nil, draft.Declined("%w", err)
	}
	recipes, mixed, err := plan(ctx, m.old, image)
	if err != nil {
		return nil, draft.Declined("%w", err)
	}
	u.planned = slices.Concat(recipes, mixed)
	slices.SortFunc(u.planned, byOffset)
	recipes = slices.DeleteFunc(recipes, func(r *recipe) bool { return !m.guesser.Lacks(m.extentOf(r)) })
	cannotCompress := m.checkCompressor()
	if cannotCompress != nil {
		u.job.Log.Info(fmt.Sprintf("blocks that have moved are fetched instead of rebuilt: %v", cannotCompress))
	}
	return u.choose(ctx, m, recipes, cannotCompress == nil, link)
}

// fetchHeader also finds the SquashFS in the new file.
func (u *update) fetchHeader(ctx context.Context) (header squashfs.Header, err error) {
	file := &onDemand{ctx: ctx, draft: u.draft}
	head := make([]byte, squashfs.HeaderSize)
	if u.place, err = container.Find(file, u.draft.Size(), u.job.Choice); err == nil {
		_, err = file.ReadAt(head, u.place.Offset)
	}
	if err == nil {
		header, err = squashfs.ParseHeader(head, u.place.Length)
	}
	if file.failure != nil || err == nil {
		return header, file.failure
	}
	return header, draft.Declined("%w", err)
}

// onDemand reads a draft, fetching what it lacks.
type onDemand struct {
	ctx     context.Context
	draft   *draft.Draft
	failure error
}

func (o *onDemand) ReadAt(p []byte, off int64) (int, error) {
	// Marks and headers lie close together, and each request costs more than a sector.
	const sector = 512
	start := off / sector * sector
	length := (off - start + int64(len(p)) + sector - 1) / sector * sector
	if o.failure = o.draft.Fetch(o.ctx, byterange.Range{Offset: start, Length: length}); o.failure != nil {
		return 0, o.failure
	}
	return o.draft.ReadAt(p, off)
}

// fetchTables also measures the link.
func (u *update) fetchTables(ctx context.Context, header squashfs.Header) (speed, error) {
	end := header.BytesUsed
	if u.place.Length-end < minPadding {
		end = u.place.Length
	}
	start, before := time.Now(), u.draft.Received()
	err := u.draft.Fetch(ctx, byterange.Range{Offset: u.place.Offset + header.TablesStart, Length: end - header.TablesStart})
	return speed{u.draft.Received() - before, time.Since(start)}, err
}
