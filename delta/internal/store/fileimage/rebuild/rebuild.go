// Package rebuild updates a SquashFS image from a mirror that offers only whole images.
//
// The new image's tables are fetched by range, and say which files lie in which block.
// Blocks that hold only files we already have are copied or compressed here, and the
// rest are fetched. All of that is guesswork from untrusted tables until the whole
// image matches its published hash. docs/formats/rebuild.md describes the method.
package rebuild

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/filesystem/squashfs"
)

// failedMarker, in the scratch directory, sends the next attempt straight to a download.
const failedMarker = "rebuild-failed"

// Routes returns the last resorts for an image: rebuilding it, where that may help,
// and downloading it. They share what they fetch, so that together they cost one
// mirror about one download at most.
func Routes(job *format.Job, builder *fileimage.Builder, downloadCost int64) []format.Route {
	u := &update{job: job, builder: builder}
	download := format.Route{Name: "download", Cost: downloadCost, Build: u.download}
	if u.base = chooseBase(job); u.base == nil || job.Rebuild == format.RebuildNever {
		return []format.Route{download}
	}
	return []format.Route{{Name: "rebuild", Cost: downloadCost, Build: u.rebuild}, download}
}

func chooseBase(job *format.Job) *fileimage.Image {
	for _, base := range job.Bases {
		if image, ok := base.Image.(*fileimage.Image); ok {
			if have, total := image.Progress(); have == total {
				return image
			}
		}
	}
	return nil
}

// update is the state that the two routes share.
type update struct {
	job     *format.Job
	builder *fileimage.Builder
	base    *fileimage.Image

	draft   *draft // Nil until the image's size is known.
	outcome error  // Of the rebuild route.
}

func declined(reason string, args ...any) error {
	return fmt.Errorf("%w: %w", format.ErrDeclined, fmt.Errorf(reason, args...))
}

func (u *update) forced() bool { return u.job.Rebuild == format.RebuildAlways }

func (u *update) rebuild(ctx context.Context) (reused int64, err error) {
	defer func() { u.outcome = err }()
	scratch, err := u.job.ScratchDir()
	if err != nil {
		return 0, err
	}
	if err := u.checkWorthLooking(scratch); err != nil {
		return 0, err
	}
	old, err := squashfs.Open(u.base, u.base.Size())
	if err != nil {
		return 0, declined("the old image: %w", err)
	}
	size, err := u.job.Client.Size(ctx, u.builder.Spec.File)
	if err != nil {
		return 0, declined("%w", err)
	}
	if size < squashfs.HeaderSize || size/maxGrowth > u.base.Size() {
		return 0, declined("an image of %d bytes has little in common with the old one", size)
	}
	u.draft = &draft{dir: scratch, size: size, client: u.job.Client, name: u.builder.Spec.File}
	return u.complete(ctx, func() error { return u.assemble(ctx, old) })
}

func (u *update) checkWorthLooking(scratch string) error {
	exists := func(path string) bool { _, err := os.Stat(path); return err == nil }
	switch {
	case u.job.Client.IgnoresRange():
		return errNoRanges
	case exists(u.builder.Path()):
		return declined("an earlier attempt may have finished the image")
	case u.forced():
		return nil
	case u.job.Client.IsLocal():
		return declined("the mirror is local")
	case exists(filepath.Join(scratch, failedMarker)):
		return declined("it failed the last time")
	}
	return nil
}

var errNoRanges = declined("the server does not honour ranges")

// assemble fetches the tables, plans, and makes blocks while others are fetched.
func (u *update) assemble(ctx context.Context, old *squashfs.Reader) error {
	header, err := u.fetchHeader(ctx)
	if err != nil {
		return err
	}
	m := &maker{old: old, oldBytes: u.base, settings: header.Compression, draft: u.draft}
	cannotCompress := m.checkCompressor()
	if cannotCompress != nil {
		u.job.Log.Info(fmt.Sprintf("blocks that have moved are fetched instead of rebuilt: %v", cannotCompress))
	}
	link, err := u.fetchTables(ctx, header)
	if err != nil {
		return err
	}
	image, err := squashfs.Open(u.draft.file, u.draft.size)
	if err != nil {
		return declined("%w", err)
	}
	recipes, err := plan(ctx, old, image)
	if err != nil {
		return declined("%w", err)
	}
	if recipes, err = u.choose(ctx, m, recipes, cannotCompress == nil, link); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return u.draft.fetchMissing(ctx, extentsOf(recipes)) })
	group.Go(func() error { return m.makeAll(ctx, recipes) })
	return group.Wait()
}

func (u *update) fetchHeader(ctx context.Context) (squashfs.Header, error) {
	head := make([]byte, squashfs.HeaderSize)
	if err := u.draft.fetchWithin(ctx, fetch.Range{Length: squashfs.HeaderSize}); err != nil {
		return squashfs.Header{}, err
	}
	if u.draft.sentWhole {
		return squashfs.Header{}, errNoRanges
	}
	if _, err := u.draft.file.ReadAt(head, 0); err != nil {
		return squashfs.Header{}, err
	}
	header, err := squashfs.ParseHeader(head, u.draft.size)
	if err != nil {
		return header, declined("%w", err)
	}
	return header, nil
}

// fetchTables also measures the link.
func (u *update) fetchTables(ctx context.Context, header squashfs.Header) (speed, error) {
	start, before := time.Now(), u.draft.received
	err := u.draft.fetchWithin(ctx, fetch.Range{Off: header.TablesStart, Length: u.draft.size - header.TablesStart})
	return speed{u.draft.received - before, time.Since(start)}, err
}

// download finishes what a declined rebuild has fetched, or else starts afresh.
func (u *update) download(ctx context.Context) (reused int64, err error) {
	switch mirrors := u.job.Client.Mirrors(); {
	case u.draft == nil:
	case errors.Is(u.outcome, format.ErrDeclined):
		if reused, u.outcome = u.complete(ctx, func() error { return nil }); u.outcome == nil {
			return reused, nil
		}
		if _, local := errors.AsType[*fs.PathError](u.outcome); local || ctx.Err() != nil {
			return 0, u.outcome
		}
		return u.download(ctx)
	case len(mirrors) > 1:
		elsewhere := *u.builder
		elsewhere.Client = u.job.Client.Prefer(mirrors[1])
		return elsewhere.Download(ctx)
	case u.draft.received > u.draft.size/maxWasteDivisor, u.draft.received > 0 && errors.Is(u.outcome, fetch.ErrCorrupt):
		// The mirror is likely in mid-update, and a download now would be lost as well.
		return 0, u.outcome
	}
	return u.builder.Download(ctx)
}

// complete lets guess fill parts of the draft, fetches the rest, and stages the image.
func (u *update) complete(ctx context.Context, guess func() error) (reused int64, err error) {
	if err := u.draft.open(); err != nil {
		return 0, err
	}
	defer u.draft.close()
	if err = guess(); err == nil {
		err = u.draft.fetchMissing(ctx, nil)
	}
	if err == nil {
		err = u.stage(ctx)
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, format.ErrDeclined) && !errors.Is(err, fetch.ErrUnavailable) {
		// What was fetched may be of another file, and ranges may be what is broken.
		err = errors.Join(err, u.draft.discard(), os.WriteFile(filepath.Join(u.draft.dir, failedMarker), nil, 0o600))
	}
	return max(0, u.draft.size-u.draft.received), err
}

// stage checks the image. While it is wrong, it replaces guessed bytes with the
// mirror's, a share at a time, since one wrong block is the likeliest cause.
func (u *update) stage(ctx context.Context) error {
	for shares := correctionShares; ; shares-- {
		err := u.builder.Stage(ctx, u.draft.file.Name())
		if !errors.Is(err, fileimage.ErrMismatch) {
			return err
		}
		unsure := u.draft.unsure()
		if len(unsure) == 0 {
			return fmt.Errorf("%s: %w: it is corrupt, was replaced during the update, or is out of step with the index",
				u.job.Client.URL(u.builder.Spec.File), fileimage.ErrMismatch)
		}
		if shares == correctionShares {
			u.job.Log.Info("the rebuilt image has the wrong hash, so the blocks that were guessed are fetched")
		}
		if err := u.draft.fetch(ctx, unsure[:(len(unsure)+shares-1)/shares]); err != nil {
			return err
		}
	}
}
