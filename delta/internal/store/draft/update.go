package draft

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/fileimage"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/base/byterange"
)

const (
	// failedMarker, in the scratch directory, sends the next attempt straight to a download.
	failedMarker = "rebuild-failed"
	// maxWasteDivisor: once more than this part is lost, the same mirror is not asked again.
	maxWasteDivisor = 10
	// maxGrowth is how many times larger than the old data the new file may be.
	maxGrowth = 20
	// sampleSize holds a superblock, with its time.
	sampleSize = 128
)

// Declined returns the error of a route or a guess that has found itself of no use.
func Declined(reason string, args ...any) error {
	return fmt.Errorf("%w: %w", format.ErrDeclined, fmt.Errorf(reason, args...))
}

var errNoRanges = Declined("the server does not honour ranges")

// Update is the last resorts for one file: methods that guess, and a download. They
// share a draft, so that together they cost one mirror about one download at most.
type Update struct {
	// Builder stages the result. Its spec must have a hash before a method is tried.
	Builder *fileimage.Builder
	// Scratch returns the directory for the draft, which must outlast a failure.
	Scratch func() (string, error)
	Log     *slog.Logger

	draft   *Draft // Nil until the file's size is known.
	failure error  // Of a method that did not merely decline.
}

// Method is a way to guess parts of a file.
type Method struct {
	// OldSize is that of the data from which it guesses.
	OldSize int64
	// Force tries it even if the last update failed.
	Force bool
	// Guess fills parts of the draft. It may decline.
	Guess func(context.Context, *Draft) error
	// Mistake tells the user why guesses were wrong.
	Mistake string
}

// Ready declines if no method can be of use now.
func (u *Update) Ready(force bool) error {
	scratch, err := u.Scratch()
	exists := func(path string) bool { _, err := os.Stat(path); return err == nil }
	switch {
	case err != nil:
		return err
	case u.Builder.Client.IgnoresRange():
		return errNoRanges
	case exists(u.Builder.Path()):
		return Declined("an earlier attempt may have finished the image")
	case u.failure != nil, !force && exists(filepath.Join(scratch, failedMarker)):
		return Declined("it failed the last time")
	}
	return nil
}

// Try stages the file from a method's guesses and ranges for the rest. It returns
// the bytes that it did not fetch.
func (u *Update) Try(ctx context.Context, method Method) (reused int64, err error) {
	if err := u.Ready(method.Force); err != nil {
		return 0, err
	}
	if u.draft == nil {
		if err := u.start(ctx, method.OldSize); err != nil {
			return 0, err
		}
	}
	return u.complete(ctx, method)
}

func (u *Update) start(ctx context.Context, oldSize int64) error {
	client, name := u.Builder.Client, u.Builder.Spec.File
	size, err := client.Size(ctx, name)
	if err != nil {
		return Declined("%w", err)
	}
	if size == 0 || size/maxGrowth > oldSize {
		return Declined("a file of %d bytes has little in common with the old one", size)
	}
	scratch, err := u.Scratch()
	if err == nil {
		u.draft = &Draft{dir: scratch, size: size, client: client, name: name}
	}
	return err
}

// Download finishes what methods that declined have fetched, or else starts afresh.
func (u *Update) Download(ctx context.Context) (reused int64, err error) {
	if u.draft != nil && u.failure == nil {
		reused, err = u.complete(ctx, Method{Guess: func(context.Context, *Draft) error { return nil }})
		if _, local := errors.AsType[*fs.PathError](err); err == nil || local || ctx.Err() != nil {
			return reused, err
		}
	}
	switch mirrors := u.Builder.Client.Mirrors(); {
	case u.draft == nil:
	case len(mirrors) > 1:
		return u.downloadFrom(ctx, u.Builder.Client.Prefer(mirrors[1]))
	case u.draft.received > u.draft.size/maxWasteDivisor, u.draft.received > 0 && errors.Is(u.failure, fetch.ErrCorrupt):
		if fresh := u.pastStaleCache(ctx); fresh != nil {
			return u.downloadFrom(ctx, fresh)
		}
		// The mirror is likely in mid-update, and a download now would be lost as well.
		return 0, u.failure
	}
	return u.Builder.Download(ctx)
}

func (u *Update) downloadFrom(ctx context.Context, client *fetch.Client) (int64, error) {
	builder := *u.Builder
	builder.Client = client
	return builder.Download(ctx)
}

// pastStaleCache returns a client that goes past the web caches on the way, if a
// sample shows that they hold another copy of the file than the mirror does.
func (u *Update) pastStaleCache(ctx context.Context) (fresh *fetch.Client) {
	if errors.Is(u.failure, fetch.ErrUnavailable) {
		return nil
	}
	var first, validator string
	_ = u.Builder.Client.UntilGood(ctx, func(from *fetch.Client) error {
		part, err := from.OpenPart(ctx, u.draft.name, byterange.Range{Length: min(sampleSize, u.draft.size)}, 0)
		if err != nil {
			return err
		}
		defer part.Close()
		start, err := io.ReadAll(io.LimitReader(part, sampleSize))
		if err != nil {
			return err
		}
		sample := fmt.Sprintf("%d %x", part.Size, start)
		if first == "" {
			first = sample
			validator, _ = part.Validator()
		}
		if sample == first && part.Matches(validator) {
			return fetch.BadCopy(u.failure)
		}
		fresh = from
		return nil
	})
	return fresh
}

func (u *Update) complete(ctx context.Context, method Method) (reused int64, err error) {
	d := u.draft
	if u.failure = d.open(); u.failure != nil {
		return 0, u.failure
	}
	defer d.close()
	if err = method.Guess(ctx, d); err == nil {
		err = d.FetchExcept(ctx, nil)
	}
	if err == nil {
		err = u.stage(ctx, method.Mistake)
	}
	if err == nil || errors.Is(err, format.ErrDeclined) {
		return max(0, d.size-d.received), err
	}
	if ctx.Err() == nil && !errors.Is(err, fetch.ErrUnavailable) {
		// What was fetched may be of another file, and ranges may be what is broken.
		err = errors.Join(err, d.discard(), os.WriteFile(filepath.Join(d.dir, failedMarker), nil, 0o600))
	}
	u.failure = err
	return 0, err
}

// stage checks the file. While it is wrong, it replaces guessed bytes with the
// mirror's, a few at first, since one wrong block is the likeliest cause.
func (u *Update) stage(ctx context.Context, mistake string) error {
	d := u.draft
	check := func() error { return u.Builder.Stage(ctx, d.file.Name()) }
	err := check()
	if !errors.Is(err, format.ErrMismatch) {
		return err
	}
	guessed := byterange.Total(d.unsure())
	if guessed > 0 && mistake != "" {
		u.Log.Info(mistake)
	}
	if corrected, err := d.correctByEdges(ctx); err != nil {
		return err
	} else if corrected {
		if err := check(); !errors.Is(err, format.ErrMismatch) {
			return err
		}
	}
	for share := int64(firstShare); len(d.unsure()) > 0; share = max(share/2, lastShare) {
		if err := d.correctSome(ctx, guessed/share+1); err != nil {
			return err
		}
		if err := check(); !errors.Is(err, format.ErrMismatch) {
			return err
		}
	}
	return fmt.Errorf("%s %w: it is corrupt, was replaced during the update, or is out of step with the index",
		d.client.URL(d.name), format.ErrMismatch)
}
